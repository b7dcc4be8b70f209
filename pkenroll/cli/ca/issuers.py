"""`pkenroll ca`: the commands for the CA's own keys, certificates and CRLs. All work while it runs."""

import itertools
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from hsm.errors import BadInput

from .. import output
from .options import dir_option, key_option, opened

if TYPE_CHECKING:
    from authority.context import Authority

subject_option = click.option(
    "--subject", metavar="DN", help="Of the request, such as CN=Device CA,O=Example."
)
_root_key_option = click.option(
    "--root-key", type=click.Path(path_type=Path), help="Its folder, if it is not DIR/root-key."
)
_yes_option = click.option("--yes", is_flag=True, help="Do not ask.")
_REPLICAS = "Make a new backup. Give every replica crls, root.pem, https and issuers from {}, in that order."


def _warn(notices: Iterable[object]) -> None:
    for notice in notices:
        output.note(f"warning: {notice}")


def _warn_about_issuer(ca: "Authority") -> None:
    from authority.admin import notices

    _warn(itertools.chain(notices.about_issuer(ca), notices.about_https(ca)))


def _confirming(yes: bool) -> Callable[[str], None]:
    def confirm(harm: str) -> None:
        if not yes and not sys.stdin.isatty():
            raise BadInput(f"this needs confirming, and nothing was changed.\n{harm}\nTo go on, add --yes")
        output.note(harm)
        if not yes:
            click.confirm("Go on?", abort=True, err=True)

    return confirm


def request_steps(folder: Path) -> str:
    return (
        f"Have your CA sign {folder / 'issuer.csr'} as a subordinate CA. Then run:\n"
        f"pkenroll ca import --dir {folder} CHAIN_FILE"
    )


@click.command()
@dir_option
@_root_key_option
@click.option("--key-type", help="Default: that of the root, or of an issuer that another CA signed.")
@key_option
@click.option("--new-root", is_flag=True, help="Also make a new root, which the present one cross-signs.")
@click.option("--subordinate", is_flag=True, help="Write a request for another CA to sign the new key.")
@subject_option
@_yes_option
@output.json_option
def rotate(
    folder: Path,
    root_key: Path | None,
    key_type: str | None,
    key: str | None,
    new_root: bool,
    subordinate: bool,
    subject: str | None,
    yes: bool,
    as_json: bool,
) -> None:
    """Issue with a new key from now on. Earlier certificates stay valid, and can still be revoked."""
    from authority.admin import new_issuer, roots
    from authority.pki.https_signers import is_imported

    with opened(folder) as ca:
        numbers = ca.issuers.numbers()
        if subordinate or (numbers and is_imported(ca.issuers, numbers[-1])):
            if new_root:
                raise BadInput(
                    "a subordinate CA makes no root.\nLeave out --new-root, and import the new chain"
                )
            _request(ca, subject, key_type, key, as_json)
            return
        if subject is not None:
            raise BadInput("only a request has a subject of your choice.\nAdd --subordinate")
        if number := new_issuer.resume(ca, new_root):
            output.note("An earlier rotation was cut short. It is now finished, and no other key was made.")
        elif new_root:
            number = roots.new_root(ca, root_key, key_type, key, _confirming(yes))
        else:
            number = roots.rotate(ca, root_key, key_type, key)
        _warn_about_issuer(ca)
        root = ca.issuers.chain(number).root
    text = f"Issuer {number} now issues. {_REPLICAS.format(folder)}"
    if new_root:
        text += (
            f"\nIts root is {root}, and the root's key is in {root_key or folder / 'root-key'}."
            "\nAn untouched device still trusts the old root, even a stolen one, and stops when it expires."
            f"\nGive devices and servers {folder / 'root.pem'} before then."
        )
    output.result(as_json, {"issuer": number}, text)


def _request(
    ca: "Authority", subject: str | None, key_type: str | None, key: str | None, as_json: bool
) -> None:
    from authority.admin.subordinate import next_request

    made = "Made the next key" if next_request(ca, subject, key_type, key) else "The next key is waiting"
    text = f"{made}. Issuer {ca.issuers.newest()} issues meanwhile.\n{request_steps(ca.folder)}"
    output.result(as_json, {"request": str(ca.folder / "issuer.csr")}, text)


@click.command("import")
@dir_option
@click.argument("files", metavar="CHAIN_FILE...", nargs=-1, required=True, type=click.Path(path_type=Path))
@output.json_option
def import_files(folder: Path, files: tuple[Path, ...], as_json: bool) -> None:
    """Take the signed issuer, up to and with its root; or the CRLs of the CAs above it.

    The files may be PEM, DER or PKCS#7, in any order.
    """
    from authority.admin import subordinate
    from authority.context import Authority

    with Authority.open(folder, may_wait=True) as ca:
        imported = subordinate.import_files(ca, files)
        _warn_about_issuer(ca)
        issuing = ca.issuers.newest()
    lines = [f"Stored the CRL of {crl.issuer_name}." for crl in imported.crls]
    if imported.issuer is not None:
        lines.append(f"Imported issuer {imported.issuer}. Issuer {issuing} now issues.")
        lines.append(f"Devices trust {folder / 'root.pem'}.")
    document = {"issuer": imported.issuer, "crls": [crl.issuer_name for crl in imported.crls]}
    output.result(as_json, document, "\n".join(lines))


@click.command()
@dir_option
@_yes_option
@output.json_option
def retire_root(folder: Path, yes: bool, as_json: bool) -> None:
    """Take the oldest root out of root.pem, and out of the chains that devices get."""
    from authority.admin import roots

    with opened(folder) as ca:
        retired = list(map(str, roots.retire(ca, _confirming(yes))))
    text = f"Retired {' and '.join(retired)}. Copy {folder / 'root.pem'} to every replica."
    output.result(as_json, {"retired": retired}, text)


@click.command()
@dir_option
@click.argument("number", type=int)
@_root_key_option
@click.option("--reason", default="cACompromise", show_default=True, help="Or such as superseded.")
@output.json_option
def revoke_issuer(folder: Path, number: int, root_key: Path | None, reason: str, as_json: bool) -> None:
    """Put an earlier issuer in the root's CRL. Its devices are told to renew at once."""
    from authority.admin import operations, roots

    is_default = reason.lower().replace("-", "").replace("_", "") in ("cacompromise", "2")
    code = roots.CA_COMPROMISE if is_default else operations.reason_code(reason)
    with opened(folder) as ca:
        roots.revoke_issuer(ca, number, root_key, code)
    text = (
        f"Revoked issuer {number}. {_REPLICAS.format(folder)}\n"
        "This protects only servers that load the new output of `pkenroll ca crl`.\n"
        "Devices load no CRL: they trust a stolen issuer until its root is taken away from them."
    )
    output.result(as_json, {"revoked_issuer": number}, text)


@click.command()
@dir_option
@_root_key_option
@output.json_option
def sign_root_crl(folder: Path, root_key: Path | None, as_json: bool) -> None:
    """Sign the root's CRL in advance. A folder from release 0.1.0 needs this once."""
    from authority.admin import roots

    with opened(folder) as ca:
        names = [crl.issuer_name for crl in roots.sign_crls(ca, root_key)]
    lines = [f"Signed the CRL of {name}. It lasts as long as that root." for name in names]
    output.result(as_json, {"signed": names}, "\n".join(lines))


@click.command()
@dir_option
@output.json_option
def crl(folder: Path, as_json: bool) -> None:
    """Print a fresh revocation list for each issuing key, then those of the CAs above them, in PEM."""
    from authority.admin import notices
    from authority.crl import RevocationLists
    from authority.errors import UsageError
    from hsm import HsmError
    from hsm.userfiles.pem import to_pem

    with opened(folder) as ca:
        lists, own = RevocationLists(ca), []
        for number in lists.issuers():
            try:
                own.append(to_pem("X509 CRL", lists.current(number)).decode())
            except (HsmError, UsageError) as error:
                # Nothing needs the list of an issuer that has ended, and its key may be gone.
                if not ca.issuers.is_revoked(number) and ca.now() < ca.issuers.chain(number).not_after:
                    raise
                _warn([f"issuer {number} has no CRL: {error}"])
        above = [each.pem.decode() for each in ca.issuers.root_crls().by_name.values()]
        _warn(notices.about_root_crls(ca))
    output.result(as_json, {"crls": own, "root_crls": above}, "".join(own + above).rstrip())


COMMANDS = [rotate, import_files, retire_root, revoke_issuer, sign_root_crl, crl]
