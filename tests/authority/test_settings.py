"""authority.toml as people write it."""

import re

import pytest

from authority import settings
from hsm.errors import BadInput


def read(folder, text, encoding="utf-8"):
    (folder / "authority.toml").write_bytes(text.encode(encoding))
    return settings.read(folder)


def test_every_example_in_the_template_is_a_valid_setting(tmp_path):
    chosen = read(tmp_path, 'hosts = "ca"\n' + re.sub(r"(?m)^# (\[|\w+ = )", r"\1", settings.TEMPLATE))
    assert chosen.profiles["short"].lifetime == 86400
    assert chosen.validation.resolver == ("10.20.0.1", 53)


def test_a_file_from_windows_in_another_spelling_means_the_same(tmp_path):
    plain = 'hosts = ["ca.example"]\nproofs = ["pk-01"]\n'
    plain += '[validation]\nchallenges = ["dns-01"]\nresolver = "[::1]:53"\n'
    other = 'Hosts = " CA.Example. "\r\nPROOFS = "PK01"\r\n'
    other += '[Validation]\r\nchallenges = ["DNS_01"]\r\nresolver = "::1"\r\n'
    assert read(tmp_path, other, "utf-16") == read(tmp_path, plain)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('lifetme = "1d"', "Did you mean lifetime"),
        ('lifetime = "1s"', "lifetime must be from"),
        ('proofs = ["pk-02"]', "Did you mean pk-01"),
        ("proofs = []", "proofs is empty"),
        ('url = "http://ca.example"', "url must be https"),
        ('url = "https://ca.example/directory"', "url must be https"),
        ('url = "https://ca example"', "url must be https"),
        ('url = "https://[x"', "url must be https"),
        ('crl_url = "http://bücher.example"', "in ASCII"),
        ("plain_http = true", "plain_http needs `url`"),
        ('https_certificate = "chain.pem"', "https_key is missing"),
        ('proxies = ["proxy.example"]', "proxies is wrong"),
        ('crl_listen = "127.0.0.1:0"', "crl_listen needs a port"),
        ('[profiles."a b"]', "profiles cannot have"),
        ('[profiles.a]\nkey_usage = ["keyCertSign"]', "key_usage cannot hold"),
        ('[profiles.a]\nextended_key_usage = ["server"]', "Did you mean serverAuth"),
        ('[validation]\nchallenges = ["http-01"]', "networks must list"),
        ('[validation]\nnetworks = ["10.0.0.1/8"]', "networks is wrong"),
        ('[validation]\nresolver = "dns.example:53"', "must be an address"),
        ("[limits]\nconnections = 0", "connections must be from 1"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_key(tmp_path, text, message):
    with pytest.raises(BadInput, match=rf"(?s)authority\.toml.*{message}"):
        read(tmp_path, f'hosts = ["ca"]\n{text}')


@pytest.mark.parametrize("hosts", ["[]", '["*.example"]', '["a b"]', '["permanent-identifier:1"]'])
def test_hosts_are_names_or_addresses(tmp_path, hosts):
    with pytest.raises(BadInput, match="hosts is wrong"):
        read(tmp_path, f"hosts = {hosts}")
