"""A raw ACME client for testing the CA. It shares no code with the agent, and can get anything wrong."""

import base64
import concurrent.futures
import hashlib
import hmac
import http.client
import importlib
import json
import ssl
import threading
import time
import urllib.parse
from typing import NamedTuple

from asn1crypto import core, csr, keys, pem, x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, mldsa, padding, rsa, utils
from kyber_py import ml_kem

CURVES = {
    "p256": (ec.SECP256R1(), hashes.SHA256(), 32, "ES256"),
    "p384": (ec.SECP384R1(), hashes.SHA384(), 48, "ES384"),
    "p521": (ec.SECP521R1(), hashes.SHA512(), 66, "ES512"),
}
SLH_DSA = [f"slh-dsa-sha2-{bits}{speed}" for bits in (128, 192, 256) for speed in "sf"]
ML_KEM = ["ml-kem-512", "ml-kem-768", "ml-kem-1024"]
ML_DSA = ["ml-dsa-44", "ml-dsa-65", "ml-dsa-87"]
OIDS = {name: f"2.16.840.1.101.3.4.3.{arc}" for arc, name in enumerate(ML_DSA + SLH_DSA, 17)}
OIDS |= {name: f"2.16.840.1.101.3.4.4.{arc}" for arc, name in enumerate(ML_KEM, 1)}
OIDS |= {"ed25519": "1.3.101.112", "rsa": "1.2.840.113549.1.1.11"}
OIDS |= {name: f"1.2.840.10045.4.3.{arc}" for arc, name in enumerate(CURVES, 2)}
POP = {"type": "pop", "value": ""}


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def unb64(text):
    return base64.urlsafe_b64decode(text + "==")


def sequence(*parts):
    return core.Sequence(contents=b"".join(parts)).dump()


def raw_spki(oid, public, parameters=b""):
    return sequence(
        sequence(core.ObjectIdentifier(oid).dump(), parameters), core.OctetBitString(public).dump()
    )


def identifier(text):
    kind, _, value = text.partition(":")
    return {"type": kind, "value": value} if _ else {"type": "dns", "value": text}


class Key:
    def __init__(self, kind="p256", secret=None):
        self.kind = kind
        if kind in ML_KEM:
            self.scheme = getattr(ml_kem, kind.upper().replace("-", "_"))
            self.public, self.secret = self.scheme.keygen()
        elif kind in SLH_DSA:
            self.scheme = importlib.import_module(f"pqcrypto.sign.{kind.replace('-', '_')}")
            self.public, self.secret = self.scheme.keygen()
        else:
            self.secret = secret or self._generate(kind)
            form = serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
            self.spki = self.secret.public_key().public_bytes(*form)
            return
        self.spki = raw_spki(OIDS[kind], self.public)

    @staticmethod
    def _generate(kind):
        if kind in CURVES:
            return ec.generate_private_key(CURVES[kind][0])
        if kind in ML_DSA:
            return getattr(mldsa, f"MLDSA{kind[-2:]}PrivateKey").generate()
        if kind == "ed25519":
            return ed25519.Ed25519PrivateKey.generate()
        return rsa.generate_private_key(65537, int(kind[3:]))

    def sign(self, message, x509_form=False):
        if self.kind in CURVES:
            _, digest, size, _ = CURVES[self.kind]
            signature = self.secret.sign(message, ec.ECDSA(digest))
            halves = utils.decode_dss_signature(signature)
            return signature if x509_form else b"".join(half.to_bytes(size) for half in halves)
        if self.kind.startswith("rsa"):
            scheme = padding.PKCS1v15() if x509_form else padding.PSS(padding.MGF1(hashes.SHA256()), 32)
            return self.secret.sign(message, scheme, hashes.SHA256())
        return self.scheme.sign(self.secret, message) if self.kind in SLH_DSA else self.secret.sign(message)

    def prove(self, challenge, raw_order, dialect=None):
        dialect, order_hash = dialect or challenge["type"], hashlib.sha256(raw_order).digest()
        if self.kind not in ML_KEM:
            return self.sign(f"ACME-{dialect}-sig v1:".encode() + unb64(challenge["popNonce"]) + order_hash)
        return hmac.digest(self.mac_key(challenge, dialect), order_hash, "sha256")

    def mac_key(self, challenge, dialect):
        secret = self.scheme.decaps(self.secret, unb64(challenge["challenge_ciphertext"]))
        extracted = hmac.digest(bytes(32), secret, "sha256")
        return hmac.digest(extracted, f"ACME-{dialect}-KEM v1\x01".encode(), "sha256")

    def csr(self, *names, common_name=None, signer=None):
        """`names` are DNS names or asn1crypto's general names."""
        general = [x509.GeneralName("dns_name", name) if isinstance(name, str) else name for name in names]
        wanted = [{"extn_id": "subject_alt_name", "extn_value": general}]
        attributes = csr.CRIAttributes([{"type": "extension_request", "values": [wanted]}] if names else [])
        subject = x509.Name.build({"common_name": common_name} if common_name else {})
        info = sequence(core.Integer(0).dump(), subject.dump(), self.spki, b"\xa0" + attributes.dump()[1:])
        is_rsa = self.kind.startswith("rsa")
        algorithm = core.ObjectIdentifier(OIDS["rsa" if is_rsa else self.kind]).dump()
        signature = core.OctetBitString((signer or self).sign(info, x509_form=True)).dump()
        return sequence(info, sequence(algorithm, core.Null().dump() if is_rsa else b""), signature)

    @property
    def alg(self):
        if self.kind in ML_DSA:
            return self.kind.upper()
        return CURVES[self.kind][3] if self.kind in CURVES else "EdDSA" if self.kind == "ed25519" else "RS256"

    @property
    def jwk(self):
        if self.kind in ML_DSA:
            return {"alg": self.alg, "kty": "AKP", "pub": b64(self.secret.public_key().public_bytes_raw())}
        if self.kind == "ed25519":
            return {"crv": "Ed25519", "kty": "OKP", "x": b64(self.spki[-32:])}
        if self.kind in CURVES:
            size = CURVES[self.kind][2]
            x, y = self.spki[-2 * size : -size], self.spki[-size:]
            return {"crv": f"P-{self.kind[1:]}", "kty": "EC", "x": b64(x), "y": b64(y)}
        modulus = keys.PublicKeyInfo.load(self.spki).native["public_key"]["modulus"]
        return {"e": "AQAB", "kty": "RSA", "n": b64(modulus.to_bytes(int(self.kind[3:]) // 8))}

    @property
    def thumbprint(self):
        return b64(hashlib.sha256(json.dumps(self.jwk, separators=(",", ":")).encode()).digest())

    def jws(self, header, payload):
        """A header member set to None is left out."""
        header = {name: value for name, value in ({"alg": self.alg} | header).items() if value is not None}
        return jws(header, payload, lambda signed: self.sign(signed, x509_form=header.get("alg") == "RS256"))


def jws(header, payload, sign):
    payload = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    document = {"protected": b64(json.dumps(header).encode()), "payload": b64(payload)}
    return document | {"signature": b64(sign(".".join(document.values()).encode()))}


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        assert self.status < 300, self.body
        return json.loads(self.body)

    def refused(self, kind, saying="", status=None):
        assert self.status >= 400, self.body
        assert self.headers["Content-Type"] == "application/problem+json"
        problem = json.loads(self.body)
        assert problem["type"] == f"urn:ietf:params:acme:error:{kind}", problem
        assert saying in problem["detail"], problem
        assert self.status == problem["status"] == (status or self.status)
        return problem


class Client:
    """`port` sends every request to that replica, whatever its URL says."""

    def __init__(self, url, root, key=None, port=None):
        self.key, self.kid, self.nonce = key or Key(), None, None
        self._url, self._root, self._host = url, root, urllib.parse.urlsplit(url)
        context = ssl.create_default_context(cafile=root)
        self.connection = http.client.HTTPSConnection(
            self._host.hostname, port or self._host.port, context=context, timeout=60
        )
        self.directory = self.http("GET", url).json

    def twin(self, port=None):
        """The same account on a connection of its own."""
        other = Client(self._url, self._root, self.key, port)
        other.kid = self.kid
        return other

    def http(self, method, url, body=None, content_type="application/jose+json", headers=None):
        target = urllib.parse.urlsplit(url)
        path = url.removeprefix(f"https://{target.netloc}")
        headers = {"Content-Type": content_type, "Host": target.netloc, **(headers or {})}
        try:
            self.connection.request(method, path, body, headers)
            reply = self.connection.getresponse()
        except (ConnectionError, ssl.SSLEOFError):  # the CA was restarted
            self.connection.close()
            self.connection.request(method, path, body, headers)
            reply = self.connection.getresponse()
        self.nonce = reply.headers["Replay-Nonce"] or self.nonce
        return Response(reply.status, reply.headers, reply.read())

    def signed(self, target, payload=b"", **header):
        if not self.nonce:
            self.http("HEAD", self.directory["newNonce"])
        nonce, self.nonce = self.nonce, None
        who = {"kid": self.kid} if self.kid else {"jwk": self.key.jwk}
        return self.key.jws({"nonce": nonce, "url": target, **who, **header}, payload)

    def post(self, target, payload=b"", **header):
        for _ in range(10):
            response = self.http("POST", target, json.dumps(self.signed(target, payload, **header)).encode())
            if b"error:badNonce" not in response.body or "nonce" in header:
                break
        return response

    def binding(self, invitation, jwk=None, **header):
        header = {"alg": "HS256", "kid": invitation.kid, "url": self.directory["newAccount"]} | header
        return jws(
            header, jwk or self.key.jwk, lambda data: hmac.digest(unb64(invitation.key), data, "sha256")
        )

    def register(self, invitation=None, **members):
        if invitation:
            members["externalAccountBinding"] = self.binding(invitation)
        self.kid = None
        response = self.post(self.directory["newAccount"], members)
        self.kid = response.headers["Location"]
        return response

    def ask(self, *names, key=None, dialect="pk-01", **members):
        """Send newOrder. Returns the response, and the bytes that were sent."""
        identifiers = [identifier(name) if isinstance(name, str) else name for name in names]
        if key and dialect == "pop-01":
            identifiers.append(POP)
        if key:
            members.setdefault("public_key" if dialect == "pk-01-05" else "popKey", b64(key.spki))
        raw = json.dumps({"identifiers": identifiers, **members}).encode()
        return self.post(self.directory["newOrder"], raw), raw

    def order(self, *names, key=None, **members):
        return Order(self, key, *self.ask(*names, key=key, **members))

    def enroll(self, *names, key=None, **members):
        """The certificate, in DER, for names that are invited."""
        order = self.order(*names, key=key or Key(), **members)
        order.prove_all()
        return order.certificate()

    def change_key(self, key):
        url = self.directory["keyChange"]
        inner = key.jws({"jwk": key.jwk, "url": url}, {"account": self.kid, "oldKey": self.key.jwk})
        response = self.post(url, inner)
        self.key = key if response.status == 200 else self.key
        return response

    def revoke(self, certificate, **members):
        return self.post(self.directory["revokeCert"], {"certificate": b64(certificate), **members})


class Order:
    def __init__(self, client, key, response, raw):
        self.client, self.key, self.raw = client, key, raw
        self.first, self.url = response.json, response.headers["Location"]
        assert response.status == 201

    def fetch(self):
        return self.client.post(self.url).json

    @property
    def status(self):
        return self.fetch()["status"]

    def authorization(self, position=0):
        return self.client.post(self.first["authorizations"][position]).json

    def challenge(self, kind="pk-01", position=0):
        (found,) = (each for each in self.authorization(position)["challenges"] if each["type"] == kind)
        return found

    def prove(self, challenge, proof=None):
        proof = self.key.prove(challenge, self.raw) if proof is None else proof
        return self.client.post(challenge["url"], {"proof": b64(proof)})

    def prove_all(self):
        for position in range(len(self.first["authorizations"])):
            for challenge in self.authorization(position)["challenges"]:
                if "key" in challenge:
                    assert self.prove(challenge).json["status"] == "valid"

    def key_authorization(self, challenge):
        return f"{challenge.get('token') or challenge['nonce']}.{self.client.key.thumbprint}"

    def finalize(self, request=None):
        return self.client.post(self.first["finalize"], {"csr": b64(request)} if request else b"{}")

    def chain(self, request=None):
        response = self.client.post(self.finalize(request).json["certificate"])
        assert response.headers["Content-Type"] == "application/pem-certificate-chain"
        return response.body

    def certificate(self, request=None):
        return pem.unarmor(self.chain(request))[2]

    def answer(self, challenge, **members):
        """Start a validation, and wait for its end."""
        found = self.client.post(challenge["url"], members).json
        return until(lambda: settled(found) or settled(self.client.post(challenge["url"]).json))


def settled(challenge):
    return challenge if challenge["status"] != "processing" else None


def failure(resource):
    """The kind of problem that made a challenge or an order invalid."""
    assert resource["status"] == "invalid", resource
    return resource["error"]["type"].rpartition(":")[2]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.05)
    return result


def member(ca, *allow, key=None, port=None):
    """A client with an account, invited for `allow` if that is given."""
    client = Client(ca.url, ca.root, key, port)
    assert client.register(ca.invite(*allow) if allow else None).status == 201
    return client


def race(*attempts):
    """Run the functions all at once, and return their results."""
    barrier = threading.Barrier(len(attempts))

    def run(attempt):
        barrier.wait()
        return attempt()

    with concurrent.futures.ThreadPoolExecutor(len(attempts)) as pool:
        return list(pool.map(run, attempts))


def certificate_id(data):
    """RFC 9773 section 4.1."""
    certificate = x509.Certificate.load(data)
    serial = certificate["tbs_certificate"]["serial_number"].contents
    return f"{b64(certificate.authority_key_identifier)}.{b64(serial)}"
