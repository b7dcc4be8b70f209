"""Caddy on loopback: a server with Go's verifier, and the home of smallstep's CA."""

from tests.support import CACHE, missing
from tests.support.pebble import background

_GLOBAL_OPTIONS = """{
    admin off
    skip_install_trust
    default_bind 127.0.0.1
    auto_https disable_redirects
    ocsp_stapling off
    servers {
        protocols h1 h2
    }
}
"""


def caddy_program():
    path = CACHE / "caddy" / "caddy"
    return path if path.exists() else missing("Caddy (make components)")


def caddy(folder, sites, port):
    """Serves `sites` for a `with` block. Each site needs a `tls` line, or Caddy asks a public CA."""
    assert "tls " in sites
    (folder / "Caddyfile").write_text(_GLOBAL_OPTIONS + sites)
    command = [caddy_program(), "run", "--adapter", "caddyfile", "--config", folder / "Caddyfile"]
    homes = dict.fromkeys(("HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"), str(folder))
    return background(command, port, folder / "caddy.log", homes)
