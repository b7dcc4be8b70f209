"""Signed requests to one CA: its directory, nonces and problem documents (RFC 8555, sections 6 and 7.1)."""

from ..encoding import BASE64URL, spelt_with
from ..errors import ConfigError, TryLater
from ..timestamps import from_http_date
from . import jws
from .notes import Notes
from .replies import BadReply, Problem, member, quoted, resolve

TYPE_CHECKING = False
if TYPE_CHECKING:
    from hsm import SigningKey

    from ..interfaces import Clock
    from .interfaces import Http
    from .replies import Json, Response

MAX_NONCE_RETRIES = 20
MAX_BUSY_RETRIES = 3
MAX_BUSY_WAIT = 10  # seconds; a CA that asks for more gets a later run
MAX_RETRY_AFTER = 7 * 86400
MAX_SPARE_NONCES = 256
MAX_REDIRECTS = 5


class Session:
    """Several orders may share a session at once. `notes` holds what is remembered about the CA.

    `ca_time` is the Date of the CA's last reply. It came over verified TLS, so it beats the local clock.
    """

    def __init__(
        self, directory_url: str, http: "Http", clock: "Clock", notes: "Notes | None" = None
    ) -> None:
        self.directory_url = directory_url
        self.clock = clock
        self.notes = notes or Notes()
        self.ca_time: "int | None" = None
        self._http = http
        self._directory: "Json | None" = None
        self._nonces: "list[str]" = []

    def now(self) -> "int | None":
        """The time, for use just after a request."""
        return self.ca_time or self.clock.now()

    async def directory(self) -> "Json":
        if self._directory is None:
            response = await self._send("GET", self.directory_url)
            if _is_temporary(response):
                raise self._failure(f"{self.directory_url} is not available", response)
            try:
                found = response.json()
                member(found, "newOrder", str)
            except BadReply:
                what = f"{self.directory_url} is not an ACME directory (HTTP {response.status})"
                raise ConfigError(what + ".\nCheck the CA's URL; it often ends in /directory") from None
            self._directory = found
        return self._directory

    def forget_directory(self) -> None:
        """Read it again on next use, to notice a CA that has changed."""
        self._directory = None

    async def endpoint(self, name: str) -> str:
        return member(await self.directory(), name, str)

    async def meta(self, name: str) -> object:
        meta = (await self.directory()).get("meta")
        return meta.get(name) if isinstance(meta, dict) else None

    async def get(self, action: str, url: str) -> "Response":
        response = await self._send("GET", url)
        if response.status != 200:
            raise self._failure(action, response)
        return response

    async def post(
        self, action: str, url: str, payload: bytes, key: "SigningKey", kid: "str | None"
    ) -> "Response":
        """`action` says what failed, should the CA refuse."""
        stale = busy = 0
        while True:
            response = await self._send("POST", url, jws.signed(key, url, payload, await self._nonce(), kid))
            if 200 <= response.status < 300:
                return response
            error = self._failure(action, response)
            if isinstance(error, Problem) and error.kind == "badNonce":
                # Spare nonces are older than the refused one: keep only the one that came with the error.
                self._nonces = self._nonces[-1:] if "replay-nonce" in response.headers else []
                stale += 1
                if stale > MAX_NONCE_RETRIES:
                    raise TryLater(str(error))
            elif response.status in (429, 503) and 0 < self.retry_after(response) <= MAX_BUSY_WAIT:
                busy += 1
                if busy > MAX_BUSY_RETRIES:
                    raise error
                await self.clock.sleep(self.retry_after(response))
            else:
                raise error

    def retry_after(self, response: "Response") -> int:
        """Seconds; 0 if the CA did not say."""
        text = response.headers.get("retry-after", "").strip()
        try:
            seconds = int(text) if text.isdigit() else from_http_date(text) - (self.now() or 0)
        except ValueError:
            return 0
        return max(0, min(seconds, MAX_RETRY_AFTER))

    async def _nonce(self) -> str:
        if not self._nonces:
            response = await self._send("HEAD", await self.endpoint("newNonce"))
            if _is_temporary(response):
                raise self._failure("the CA gave no nonce", response)
            if not self._nonces:
                raise BadReply("the CA gave no valid Replay-Nonce")
        return self._nonces.pop()

    async def _send(self, method: str, url: str, body: "bytes | None" = None) -> "Response":
        for _ in range(MAX_REDIRECTS + 1):
            if not url.startswith("https://"):
                raise BadReply("the CA named a URL that is not https: " + quoted(url))
            response = await self._http.request(method, url, body)
            if "location" not in response.headers:
                break
            url = response.headers["location"] = resolve(url, response.headers["location"])
            # A signed request holds its URL, so it cannot be sent on.
            if body or response.status not in (301, 302, 303, 307, 308):
                break
        else:
            raise BadReply("the CA keeps redirecting, last to " + quoted(url))
        nonce = response.headers.get("replay-nonce", "")
        if spelt_with(nonce, BASE64URL, 1, 1024):  # section 6.5.1: ignore an invalid one
            self._nonces.append(nonce)
            del self._nonces[:-MAX_SPARE_NONCES]
        try:
            self.ca_time = from_http_date(response.headers.get("date", ""))
        except ValueError:
            self.ca_time = None
        return response

    def _failure(self, action: str, response: "Response") -> Exception:
        try:
            problem = Problem(action, response.json())
        except BadReply:
            problem = Problem(action, {"detail": f"HTTP {response.status}"})
        if _is_temporary(response) or problem.kind == "rateLimited":
            return TryLater(str(problem), self.retry_after(response))
        return problem


def _is_temporary(response: "Response") -> bool:
    return response.status >= 500 or response.status in (408, 429)
