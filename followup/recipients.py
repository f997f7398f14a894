"""Keep a recipient with their site when the extract calls it something else."""

from contextlib import suppress

from evalqc.errors import EvalqcError
from evalqc.study.settings import Study
from evalqc.study.settings.alerts import Recipient, site_key
from evalqc.study.store.folder import Store
from evalqc.study.store.names import renames_since


def with_current_sites(study: Study) -> Study:
    """The study as if each recipient's `sites` also had today's names."""
    if not (heirs := site_heirs(study)):
        return study
    recipients = tuple(_following(recipient, heirs) for recipient in study.alerts.recipients)
    return study.model_copy(update={"alerts": study.alerts.model_copy(update={"recipients": recipients})})


def site_heirs(study: Study) -> dict[str, str]:
    """Today's name of each renamed site, by the `site_key` of its old one; empty if no recipient has `sites`.

    A name that another has turned into stays as it is: two sites that swap names were mislabelled before.
    """
    if not any(recipient.sites for recipient in study.alerts.recipients):
        return {}
    names = {}
    with suppress(EvalqcError, OSError):  # word of a store that does not open must still be sent
        names = renames_since(Store.open(study).ledger, None).get("site", {})
    aliases = {site_key(old): new for old, new in study.columns.site_aliases.items()}
    names = {old: aliases.get(site_key(new), new) for old, new in names.items()} | study.columns.site_aliases
    in_use = set(map(site_key, names.values()))
    return {site_key(old): new for old, new in names.items() if new.strip() and site_key(old) not in in_use}


def _following(recipient: Recipient, heirs: dict[str, str]) -> Recipient:
    """The old name is kept, since earlier runs and late rows still have it."""
    if recipient.sites is None:
        return recipient
    current = (heirs.get(site_key(site), site) for site in recipient.sites)
    return recipient.model_copy(update={"sites": tuple(dict.fromkeys([*current, *recipient.sites]))})
