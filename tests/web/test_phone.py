"""The pages in a real browser."""

import re

from axe_playwright_python.sync_playwright import Axe

from support.browser import PHONE, UNFOLD
from support.pages import NORTH, SOUTH, ServedStudy, submit


def test_from_the_mail_to_a_closed_case_without_a_script(browser, mailbox, tmp_path):
    addresses = {NORTH: mailbox.url("north@example.org"), SOUTH: mailbox.url("south@example.org")}
    study = ServedStudy(tmp_path).with_pages(recipients=addresses)
    study.good_night("2025-10-01")
    (letter,) = [page for page, mail in zip(mailbox.pages, mailbox.messages, strict=True) if "north@" in mail["To"]]
    key = re.search(r"key=([\w.-]+)", letter)[1]

    with study.serving(), browser.new_context(viewport=PHONE, has_touch=True, java_script_enabled=False) as phone:
        tab = phone.new_page()
        (tmp_path / "mail.html").write_text(letter, encoding="utf-8")
        tab.goto((tmp_path / "mail.html").as_uri())
        tab.locator("a[href*='key=']").first.tap()
        button = tab.get_by_role("button", name="Acknowledge")
        assert button.bounding_box()["y"] < PHONE["height"]
        assert "key=" not in tab.url
        button.tap()
        tab.get_by_role("link", name="Record the check").tap()
        assert study.case_of("A03").owner == NORTH

        tab.get_by_label("A fault in the device").first.tap()
        tab.get_by_label("What was checked and seen").fill("Output 15 dB low")
        tab.get_by_role("button", name="Save the check").tap()
        tab.get_by_label("Day of the repair").fill("2025-12-31")
        tab.get_by_role("button", name="Save the repair").tap()
        tab.get_by_text("The repair is recorded.").wait_for()
        tab.get_by_label("Why it can be closed").fill("Recalibrated")
        tab.get_by_role("button", name="Close the case").tap()
        tab.get_by_text("The case is closed.").wait_for()

    assert study.good_night("2026-01-02")["flagged"] == ["A08"]
    assert study.command("verify").code == 0
    assert not any(key.encode() in file.read_bytes() for file in study.store.path.rglob("*") if file.is_file())


def test_a_form_on_another_origin_changes_nothing_even_with_the_token(browser, served, tmp_path):
    with browser.new_context() as desktop:
        tab = desktop.new_page()
        tab.goto(served.link(NORTH, served.case_of("A03").number))
        copied = tab.locator("form").first.evaluate("form => form.outerHTML").replace("/test-study", served.root)
        (tmp_path / "elsewhere.html").write_text(copied, encoding="utf-8")
        tab.goto((tmp_path / "elsewhere.html").as_uri())
        tab.get_by_role("button", name="Acknowledge").click()
        tab.get_by_text("That form is not from these pages").wait_for()
    assert served.case_of("A03").state == "open"


def test_every_page_fits_a_phone_and_passes_an_accessibility_check(browser, served):
    first, second = (served.case_of(name).number for name in ("A03", "A08"))
    submit(served.signed_in(), second, "check", result="room", why="W" * 300)
    paths = ["/", f"/cases/{first}", f"/cases/{second}?done=check", "/runs", "/evaluators", "/evaluator?name=A03"]
    paths += ["/site?name=North", "/summary"]
    visits = [(path, "light") for path in (*paths, "/report", "/cases/99")] + [(f"/cases/{first}", "dark")]
    faults = []
    with browser.new_context(viewport=PHONE) as phone:
        tab = phone.new_page()
        tab.goto(served.link())
        for path, scheme in visits:
            tab.emulate_media(color_scheme=scheme)
            tab.goto(served.root + path)
            tab.evaluate(UNFOLD if path != "/report" else "")
            assert tab.evaluate("getComputedStyle(document.body).margin") == "0px", "the policy must let the style in"
            assert tab.evaluate("document.documentElement.scrollWidth") == PHONE["width"], path
            violations = Axe().run(tab).response["violations"]
            faults += [(path, each["id"], each["nodes"][0]["html"]) for each in violations]
    assert faults == []


def test_a_window_and_a_correction_are_recorded_on_a_phone(browser, served):
    with browser.new_context(viewport=PHONE, has_touch=True, java_script_enabled=False) as phone:
        tab = phone.new_page()
        tab.goto(served.link(NORTH, served.case_of("A03").number))
        tab.get_by_role("button", name="Acknowledge").tap()
        check = tab.locator("#form-check")
        check.get_by_label("An error in data entry").tap()
        check.get_by_label("What was checked and seen").fill("The form's columns were shifted")
        check.get_by_label("The fault began on").fill("2025-05-01")
        check.get_by_label("The fault ended on").fill("2025-09-30")
        check.get_by_role("button", name="Save the check").tap()
        window = tab.locator(".verdict").get_by_text("From 1 May 2025 (as recorded) to 30 September 2025 (as recorded)")
        box = window.bounding_box()
        assert box["x"] + box["width"] <= PHONE["width"]
        tab.get_by_role("link", name="Record the correction").tap()
        tab.get_by_label("What was corrected").fill("Typed again from the audiograms")
        tab.get_by_role("button", name="Save the correction").tap()
        tab.get_by_text("nobody needs a retest for this case").wait_for()
    case = served.json("case", served.case_of("A03").number)
    assert (case["began"], case["ended"], bool(case["corrected_on"])) == ("2025-05-01", "2025-09-30", True)
