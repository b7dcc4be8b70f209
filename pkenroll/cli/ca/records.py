"""`pkenroll ca prune` and `ca replay`: keeping the CA's records small, and whole."""

from pathlib import Path

import click

from hsm.userfiles.settings import parse_duration

from .. import output
from .options import dir_option, opened

_file_type = click.Path(dir_okay=False, path_type=Path)


@click.command()
@dir_option
@click.option("--archive", type=_file_type, help="A new file, which gets what is removed as JSON lines.")
@click.option("--older-than", metavar="DURATION", default="1y", show_default=True, help="Such as 180d.")
@click.option("--dry-run", is_flag=True, help="Only count what would be removed.")
@output.json_option
def prune(folder: Path, archive: Path | None, older_than: str, dry_run: bool, as_json: bool) -> None:
    """Move certificates that expired long ago, and old audit entries, into an archive."""
    from authority.admin import prune as pruning
    from authority.wire import timestamp

    if archive is None and not dry_run:
        raise click.UsageError("give --archive FILE, since nothing is removed unarchived; or --dry-run")
    age = int(parse_duration(older_than))
    with opened(folder) as ca:
        done = pruning.prune(ca, age, None if dry_run else archive)
    before, has_any = timestamp(max(done.before, 0)), bool(done.certificates or done.audit_entries)
    written = str(archive) if has_any and not dry_run else None
    what = f"{done.certificates} certificates and {done.audit_entries} audit entries from before {before}"
    if written:
        text = f"Moved {what} to {written}."
    else:
        text = f"This would move {what}." if has_any else f"Nothing from before {before} can be removed."
    output.result(as_json, done._asdict() | {"before": before, "archive": written}, text)


@click.command()
@dir_option
@click.argument("files", metavar="LOG...", nargs=-1, required=True, type=_file_type)
@output.json_option
def replay(folder: Path, files: tuple[Path, ...], as_json: bool) -> int:
    """After a restore, repeat later revocations, blocks and account key changes from the logs."""
    from authority.admin import replay as replaying

    with opened(folder) as ca:
        done = replaying.replay(ca, files)
    for failure in done.failed:
        output.note(f"error: could not repeat {failure}")
    lines = [f"Repeated {event}: {count}." for event, count in done.repeated.items()]
    output.result(as_json, done._asdict(), "\n".join(lines) or "Nothing was changed.")
    return 1 if done.failed else 0
