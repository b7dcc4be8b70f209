"""The options that say which state directory and which certificate."""

from pathlib import Path

import click

state_option = click.option(
    "--state",
    type=click.Path(file_okay=False, path_type=Path),
    envvar="PKENROLL_STATE",
    help="The state directory. Default: /var/lib/pkenroll for root, else the user's state folder.",
)
name_option = click.option("--name", default="default", show_default=True, help="The certificate's name.")
any_name_option = click.option("--name", help="Only this certificate. Default: all.")
group_option = click.option(
    "--group", metavar="GROUP", help="This group may read the live files, after every renewal too."
)
config_option = click.option(
    "--config",
    type=click.Path(dir_okay=False, path_type=Path),
    help="A TOML file with the options of `enroll`; the command line wins.",
)
