"""A simulated study at two sites, with its pages served on loopback."""

import datetime as dt
import json
import shutil
from contextlib import contextmanager

import httpx

from evalqc.detect.simulation.hearing_study import Fault
from evalqc.followup.access import link_for
from evalqc.study.cases.fold import read_cases
from evalqc.web.server import serving
from support import PATIENCE
from support.receivers import unused_port
from support.reports import Page
from support.studies import STUDY, StudyOnDisk, small_extract

MAY = dt.date(2025, 5, 1)
SECRET = "a secret for these tests alone"
NORTH, SOUTH = "North clinic", "South clinic"
SITES = {NORTH: "North", SOUTH: "Southport"}
SOUTHERN_NAMES = ("Southport", *(f"{letter}{number:02}" for letter in "AD" for number in range(6, 11)))


class ServedStudy(StudyOnDisk):
    """A01 to A05 work in the north and the rest in the south. From May, A03 reads high and A08 low."""

    def __init__(self, folder):
        extract = small_extract((Fault("A03", 25, start=MAY), Fault("A08", -25, start=MAY)), participants=800)
        extract["clinic"] = extract["audiologist"].map(lambda name: SITES[NORTH if name <= "A05" else SOUTH])
        super().__init__(folder, extract, STUDY.replace("[columns]\n", '[columns]\nsite = "clinic"\n'))
        self.port = unused_port()
        self.log = []

    @classmethod
    def copy_of(cls, folder, destination):
        study = cls(destination)
        shutil.copytree(folder, destination, dirs_exist_ok=True)
        return study.with_pages()

    def with_pages(self, *, recipients=None, to=(), sign_on=None, **web):
        """`recipients` gives each one's targets. By default they are never sent to."""
        unused = {name: f"env:UNSET_{site.upper()}" for name, site in SITES.items()}
        web = {"url": f"http://127.0.0.1:{self.port}", "secret": SECRET, **web}
        self.configure(alerts={"to": list(to), "attempts": 1}, web=web, **(sign_on or {}))
        with self.file.open("a") as file:
            for name, targets in (unused if recipients is None else recipients).items():
                fields = {"name": name, "to": targets, "sites": [SITES[name]]}
                file.write("[[alerts.recipients]]\n" + "".join(f"{k} = {json.dumps(v)}\n" for k, v in fields.items()))
        return self

    @contextmanager
    def serving(self):
        with serving([self.settings], self.log.append, port=self.port) as self.pages:
            yield self

    @property
    def root(self):
        return f"http://127.0.0.1:{self.port}/test-study"

    def case_of(self, evaluator):
        return [case for case in read_cases(self.store.ledger) if case.evaluator == evaluator][-1]

    def link(self, recipient=None, case=None):
        return link_for(self.settings, recipient, case)

    def client(self, **options):
        options = {"verify": False, "follow_redirects": True, **options}  # no TLS here, and no certificates to load
        return httpx.Client(base_url=self.root, trust_env=False, timeout=PATIENCE, **options)

    def signed_in(self, recipient=None):
        client = self.client()
        client.get(self.link(recipient)).raise_for_status()
        return client


def hidden_fields(response):
    """The token and the version that the page's forms carry."""
    fields = {each["name"]: each["value"] for tag, each in Page(response.text).elements if each.get("type") == "hidden"}
    return {name: fields[name] for name in ("token", "version") if name in fields}


def submit(client, case, action, **fields):
    path = f"/cases/{case}"
    return client.post(path, data={**hidden_fields(client.get(path)), "action": action, **fields})
