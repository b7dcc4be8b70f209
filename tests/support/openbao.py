"""OpenBao on loopback: an ACME CA that wants an invitation, and a company's root that signs other issuers."""

import contextlib
import json
import ssl
import time
import urllib.error
import urllib.request

from tests.support import CACHE, free_port, missing
from tests.support.pebble import background


class OpenBao:
    """`root` verifies its HTTPS, and `issuing_root` its certificates. It asks `resolver` for every name."""

    def __init__(self, folder, resolver="127.0.0.1:9"):
        self.folder, self.port, self._resolver = folder, free_port(), resolver
        self._api = f"https://127.0.0.1:{self.port}/v1"
        self.url = f"{self._api}/pki/acme/directory"
        self.root, self.issuing_root = folder / "vault-ca.pem", folder / "issuing-root.pem"

    def __enter__(self):
        bao = CACHE / "openbao" / "bao"
        if not bao.exists():
            missing("OpenBao (make components)")
        command = [bao, "server", "-dev-tls", f"-dev-tls-cert-dir={self.folder}", "-dev-no-store-token"]
        command += [f"-dev-listen-address=127.0.0.1:{self.port}", "-dev-root-token-id=test"]
        with contextlib.ExitStack() as stack:
            stack.enter_context(background(command, self.port, self.folder / "bao.log", cwd=self.folder))
            self._mount()
            root = self.write(
                "pki/root/generate/internal", common_name="Company Root", key_type="ec", ttl="87600h"
            )
            self.issuing_root.write_text(root["certificate"] + "\n")
            self.write("pki/config/cluster", path=f"{self._api}/pki")
            self.write(
                "pki/config/acme", enabled=True, eab_policy="always-required", dns_resolver=self._resolver
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def _mount(self):
        """It listens before it is unsealed."""
        config = {"max_lease_ttl": "87600h", "allowed_response_headers": ["Location", "Replay-Nonce", "Link"]}
        deadline = time.monotonic() + 60
        while True:
            try:
                return self.write("sys/mounts/pki", type="pki", config=config)
            except urllib.error.URLError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.1)

    def write(self, path, /, **values):
        """As `bao write` does. Returns the reply's `data`."""
        https = urllib.request.HTTPSHandler(context=ssl.create_default_context(cafile=self.root))
        request = urllib.request.Request(
            f"{self._api}/{path}", json.dumps(values).encode(), {"X-Vault-Token": "test"}
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({}), https).open(
            request, timeout=60
        ) as reply:
            return json.loads(reply.read() or "{}").get("data")

    def invite(self):
        """The `data` of a new external account binding, with its `id` and `key`."""
        return self.write("pki/acme/new-eab")

    def sign_intermediate(self, csr, **values):
        """The PEM certificate for a PEM request. `values` are such as `max_path_length=0`."""
        values = {"use_csr_values": True, "ttl": "43800h", **values}
        return self.write("pki/root/sign-intermediate", csr=csr, **values)["certificate"] + "\n"
