"""The application. Every route passes through one door, so that none can forget a check."""

import functools
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from pathlib import Path
from urllib.parse import quote, urlencode

from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route, Router, request_response
from starlette.types import Receive, Scope, Send

from evalqc.errors import EvalqcError
from evalqc.followup.access.gate import Gate
from evalqc.followup.access.links import KEY_PARAMETER, ExpiredKeyError, root_of
from evalqc.followup.pages.home import page_before_any_run
from evalqc.followup.pages.view import NoSuchPageError, View
from evalqc.study.settings import Study, load_study
from evalqc.study.store.ledger import LEDGER_FILE
from evalqc.study.store.witness import witnessed_head
from evalqc.tasks.guard import safe_error
from evalqc.web import guards, sign_in
from evalqc.web.responses import RefusalError, notice, page, redirect
from evalqc.web.routes import READERS, WRITERS, Reader, Writer

# Each minute. Strangers are counted apart, so that they cannot shut staff out from behind the same proxy.
_READS_BY_A_VIEWER = 300
_WRITES_BY_A_VIEWER = 120
_REFUSALS_FOR_AN_ADDRESS = 120

_NO_SUCH_PAGE = "There is no such page for you"


class Application:
    """The study files are read for each request, so that removing a recipient ends their access at once."""

    def __init__(
        self, studies: Sequence[Study], gate: Gate, hosts: Collection[str], log: Callable[[str], None]
    ) -> None:
        self._files = [study.file for study in studies]
        self._as_started = studies
        self._gate, self._hosts, self._log = gate, hosts, log
        self._reads, self._writes = guards.RateLimit(_READS_BY_A_VIEWER), guards.RateLimit(_WRITES_BY_A_VIEWER)
        self._refusals = guards.RateLimit(_REFUSALS_FOR_AN_ADDRESS)
        routes = [Route(path, self._front_door) for path in _front_doors(studies)]
        for study in studies:
            root, bind = root_of(study), functools.partial
            routes += [Route(root + path, bind(self._read, study.file, each)) for path, each in READERS.items()]
            routes += [
                Route(root + path, bind(self._write, study.file, each), methods=["POST"])
                for path, each in WRITERS.items()
            ]
            routes.append(Route(root, bind(self._to_home, study.file)))
        self._router = Router(routes, redirect_slashes=False, default=request_response(_not_found))

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        try:
            guards.check_host(request, self._hosts)
            await self._router({**scope, "app": self}, receive, send)
        except Exception as error:  # nothing may reach the server's log as it stands: it could quote data or a key
            await self._explain(error, request)(scope, receive, send)

    def _explain(self, error: Exception, request: Request) -> Response:
        if isinstance(error, HTTPException):
            error = RefusalError(error.status_code, "That cannot be done here", "Open the link in your alert.")
        if isinstance(error, RefusalError):
            try:
                if error.status != 429:
                    self._refusals.count(request.client and request.client.host)
            except RefusalError as too_many:
                error = too_many
            contact = self._contact_for(request) if error.status in (403, 404) else None
            return notice(error.status, error.heading, error.text, contact=contact)
        self._log(f"A page could not be served: {safe_error(error)}")
        text = "Tell the study’s data manager: the server’s log says why."
        status = 503 if isinstance(error, EvalqcError) else 500
        return notice(status, "This page cannot be shown just now", text, contact=self._contact_for(request))

    def _contact_for(self, request: Request) -> str | None:
        """That of the study whose page was asked for. It is most needed when the study file no longer loads."""
        for study in self._as_started:
            if len(self._files) == 1 or f"{request.scope['path']}/".startswith(f"{root_of(study)}/"):
                with suppress(EvalqcError):
                    return _contact_of(load_study(study.file))
                return _contact_of(study)
        return None

    def _front_door(self, request: Request) -> Response:
        """The studies that the visitor may open."""
        studies = self._loadable_studies()
        if KEY_PARAMETER in request.query_params:
            return self._follow_link(studies, request)
        theirs = [study for study in studies if sign_in.is_signed_in(self._gate, study, request)]
        if not theirs:
            raise sign_in.not_signed_in()
        links = [(f"{root_of(study)}/", study.name) for study in theirs]
        return redirect(links[0][0]) if len(links) == 1 else notice(200, "Your studies", "", links)

    def _to_home(self, file: Path, request: Request) -> Response:
        study = load_study(file)
        if KEY_PARAMETER in request.query_params:
            return self._follow_link([study], request)
        return redirect(f"{self._admit(study, request).root}/")

    def _read(self, file: Path, reader: Reader, request: Request) -> Response:
        study = load_study(file)
        if KEY_PARAMETER in request.query_params:
            return self._follow_link([study], request)
        view = self._admit(study, request)
        self._reads.count((file, view.viewer.name))
        return self._answer(view, lambda: page(reader(view, request) if _has_run(study) else page_before_any_run(view)))

    async def _write(self, file: Path, writer: Writer, request: Request) -> Response:
        study = await run_in_threadpool(load_study, file)
        guards.check_origin(request, study.web.url if study.web else None)
        view = self._admit(study, request)
        form = await guards.read_form(request)
        if not self._gate.accepts_form(study, view.viewer, form.get("token", "")):
            raise guards.foreign_form()
        self._writes.count((file, view.viewer.name))
        return await run_in_threadpool(self._answer, view, lambda: writer(view, request, form))

    def _answer(self, view: View, respond: Callable[[], Response]) -> Response:
        try:
            return respond()
        except NoSuchPageError:
            text = "It does not exist, is no longer kept, or belongs to another site."
            return notice(404, _NO_SUCH_PAGE, text, [(f"{view.root}/", "Go to your cases")], _contact_of(view.study))
        except EvalqcError as error:
            if view.viewer.sites is not None:
                raise
            return notice(503, "This page cannot be shown just now", str(error), contact=_contact_of(view.study))

    def _admit(self, study: Study, request: Request) -> View:
        try:
            viewer = sign_in.find_viewer(self._gate, study, request)
        except ExpiredKeyError:
            raise sign_in.link_expired(study) from None
        if viewer is None:
            raise sign_in.not_signed_in()
        return View(study, viewer, self._gate.form_token(study, viewer))

    def _follow_link(self, studies: Sequence[Study], request: Request) -> Response:
        """Nothing is used up, so a mail scanner that comes first takes nothing from the reader."""
        key = request.query_params[KEY_PARAMETER]
        rest = urlencode([pair for pair in request.query_params.multi_items() if pair[0] != KEY_PARAMETER])
        response = redirect(quote(request.scope["path"]) + (f"?{rest}" if rest else ""))
        refusal: RefusalError | None = sign_in.not_signed_in()
        for study in studies:
            try:
                if self._gate.admit_key(study, key):
                    sign_in.keep_key(response, study, request, key)
                    refusal = None
            except ExpiredKeyError:  # an old mail still leads to its case for someone who has since had a new link
                is_signed_in = sign_in.is_signed_in(self._gate, study, request)
                refusal = None if is_signed_in else refusal and sign_in.link_expired(study)
        if refusal:
            raise refusal
        return response

    def _loadable_studies(self) -> list[Study]:
        studies = []
        for file in self._files:
            with suppress(EvalqcError):  # its own pages say so; the other studies stay open
                studies.append(load_study(file))
        return studies


def _has_run(study: Study) -> bool:
    """A store that was there and has gone is trouble, which opening it reports."""
    return witnessed_head(study) is not None or (study.store_path / LEDGER_FILE).exists()


def _contact_of(study: Study) -> str | None:
    return study.web.contact if study.web else None


def _front_doors(studies: Sequence[Study]) -> set[str]:
    bases = {root_of(study).rpartition("/")[0] for study in studies}
    return {"/", *(f"{base}/" for base in bases), *filter(None, bases)}


def _not_found(request: Request) -> Response:
    raise RefusalError(404, _NO_SUCH_PAGE, "Open the link in your alert, whole.")
