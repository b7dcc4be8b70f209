"""The user's commands. Values reach them in the environment, never in the command."""

import asyncio
import contextlib
import os
import signal

from agent.core.errors import EnrollError

from .health import is_deployed
from .state.store import CertificateStore

_NOT_DEPLOYED = "issued, not deployed"

_STDERR = 2
_SECRETS = ("PKENROLL_EAB_KEY",)


class HookFailed(EnrollError):
    pass


async def run_hook(what: str, command: str, values: dict[str, str], timeout: int) -> None:
    """Run `command` with the shell. What it prints goes to our stderr."""
    environment = {name: value for name, value in os.environ.items() if name not in _SECRETS}
    environment |= {f"PKENROLL_{name}": value for name, value in values.items()}
    process = await asyncio.create_subprocess_shell(
        command, stdin=asyncio.subprocess.DEVNULL, stdout=_STDERR, env=environment, start_new_session=True
    )
    try:
        # Not `wait_for`: in Python 3.11 it swallows a stop that comes just as the hook ends.
        async with asyncio.timeout(timeout):
            status = await process.wait()
    except TimeoutError:
        raise HookFailed(f"the {what} was stopped after {timeout} s") from None
    finally:
        if process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
    if status:
        raise HookFailed(f"the {what} exited with status {status}")


async def deploy(store: CertificateStore) -> None:
    """Give the group its files; run the deploy hook, unless it has succeeded for the live certificate."""
    live = store.live()
    if live and live.settings.group:
        try:
            store.share(live.settings.group)
        except (EnrollError, OSError) as error:
            cause = getattr(error, "strerror", None) or str(error).partition("\n")[0].rstrip(".")
            raise HookFailed(
                f"{_NOT_DEPLOYED}: the group {live.settings.group} cannot be given the files: {cause}.\n"
                "Check that the group exists, and that this user is in it"
            ) from None
    if live is None or not live.settings.deploy_hook or is_deployed(store, live):
        return
    command, status, certificate = live.settings.deploy_hook, store.status(), live.certificate()
    values = {
        "NAME": store.name,
        "LIVE": str(store.link),
        "KEY": str(store.link / live.key_file.name),
        **{name.upper(): str(store.link / f"{name}.pem") for name in ("cert", "chain", "fullchain")},
        "IDENTIFIERS": "\n".join(live.settings.ids),
        "SERIAL": certificate.serial.hex(),
        "NOT_AFTER": str(certificate.not_after),
    }
    try:
        await run_hook("deploy hook", command, values, live.settings.hook_timeout)
    except HookFailed as error:
        raise HookFailed(f"{_NOT_DEPLOYED}: {error}.\n`pkenroll renew` runs it again") from None
    status.set(deployed=certificate.serial.hex())
    if (status.get("last_error") or "").startswith(_NOT_DEPLOYED):
        status.set(failures=None, last_error=None)
