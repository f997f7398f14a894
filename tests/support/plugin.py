"""Which tests are slow, which share a worker, and what a run says of those that it skipped."""

from collections import Counter

import pytest

# A test that needs one of these makes whole nights, or starts a server or a browser.
_SLOW_FIXTURES = {"study", "prefect_server", "browser", "installed", "copy_of", "after_one_night", "with_log"}
# Tests that need the same costly fixture go to one worker. These groups are the longest, and start first.
_GROUPS = {
    "installed": {"installed"},
    "flows": {"prefect_server", "cluster"},
    "store": {"three_nights"},
    "web": {"after_one_night"},
    "repaired": {"repaired_once"},
}


def pytest_configure(config):
    config.addinivalue_line("markers", "slow: takes seconds, so `make check` leaves it to `make test`")
    config.option.reportchars = "fExX"  # skips are summed up at the very end instead


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if _SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker("slow")
    if getattr(config.option, "loadgroup", False):
        places = {name: place for place, name in enumerate(_GROUPS)}
        items.sort(key=lambda item: places.get(_group_of(item), len(places)))
        for item in items:
            item.add_marker(pytest.mark.xdist_group(_group_of(item)))
    else:  # last, since the shared Prefect server then lives to the end, and keeps polling its database
        items.sort(key=lambda item: _group_of(item) in ("installed", "flows"))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_sessionfinish(session):
    result = yield
    terminal = session.config.pluginmanager.get_plugin("terminalreporter")
    if terminal and (skipped := terminal.stats.get("skipped")):
        terminal.write_line("To run what was skipped:", yellow=True)
        reasons = Counter(report.longrepr[2].removeprefix("Skipped: ") for report in skipped)
        for reason, count in reasons.most_common():
            terminal.write_line(f"{count:5} skipped: {reason}")
    return result


def _group_of(item):
    by_file = f"{item.path.parent.name}-{item.path.stem}"
    return next((name for name, fixtures in _GROUPS.items() if fixtures.intersection(item.fixturenames)), by_file)
