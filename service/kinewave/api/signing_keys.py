"""The keys in an issuer's JSON Web Key Set that may check a signature, and by which algorithms."""

import logging
from dataclasses import dataclass
from typing import Any

import jwt

log = logging.getLogger("kinewave.api")

# By a key's type and curve (RFC 7518 and 8037). With a shared secret or with no algorithm, whoever
# knows the public key could make a token.
_ALGORITHMS_BY_KIND = {
    ("RSA", None): ("RS256", "RS384", "RS512", "PS256", "PS384", "PS512"),
    ("EC", "P-256"): ("ES256",),
    ("EC", "P-384"): ("ES384",),
    ("EC", "P-521"): ("ES512",),
    ("OKP", "Ed25519"): ("EdDSA",),
    ("OKP", "Ed448"): ("EdDSA",),
}
ALGORITHMS = [name for names in _ALGORITHMS_BY_KIND.values() for name in names]
_FEWEST_RSA_BITS = 2048  # RFC 7518, 3.3


@dataclass(frozen=True)
class SigningKey:
    key_id: object
    algorithms: list[str]
    public_key: Any


def read_key_set(document: Any) -> list[SigningKey]:
    """A key that cannot be used does not spoil the others (RFC 7517, 5)."""
    if not (isinstance(document, dict) and isinstance(document.get("keys"), list)):
        raise ValueError('its answer has no list of "keys"')
    keys = []
    for fields in (x for x in document["keys"] if isinstance(x, dict)):
        try:
            if fields.get("use") in (None, "sig") and "verify" in fields.get("key_ops", ["verify"]):
                keys.append(_read_key(fields))
        except (jwt.PyJWTError, ValueError, LookupError, TypeError) as error:
            log.warning("The issuer's key %r is left out: %s", fields.get("kid"), error)
    return keys


def _read_key(fields: dict[str, Any]) -> SigningKey:
    kind = fields.get("kty", "")
    possible = _ALGORITHMS_BY_KIND.get((kind, None if kind == "RSA" else fields.get("crv")), ())
    # A key that names its algorithm is used with no other (RFC 8725, 3.1).
    if not (algorithms := [x for x in possible if fields.get("alg") in (None, x)]):
        raise ValueError("its type, curve or algorithm is not supported")
    if "d" in fields:
        raise ValueError("its private part is published, so anyone could sign with it")
    public_key = jwt.PyJWK(fields, algorithms[0]).key
    if kind == "RSA" and public_key.key_size < _FEWEST_RSA_BITS:
        # Refusing it would lock a control room out at its next upgrade.
        log.warning("The issuer's key %r is too short to be safe: replace it", fields.get("kid"))
    return SigningKey(fields.get("kid"), algorithms, public_key)
