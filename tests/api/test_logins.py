"""People, known by a trusted proxy's header or by a token, beside the keys."""

import asyncio
import math

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ec, ed448, rsa

from kinewave.api.access import check_exposure
from kinewave.api.keys import Keys
from kinewave.api.logins import Caller, Logins
from kinewave.api.token_errors import BadTokenError, IssuerAwayError
from kinewave.api.tokens import Issuer
from kinewave.errors import InputError
from kinewave.stream.settings import ServiceSettings, load_settings
from support.api import closure, running, small_site
from support.issuer import AUDIENCE, MockIssuer

SITE = small_site()
ROLES = {"operator_groups": "control-room", "viewer_groups": "staff", "write_keys": "feed-key"}
PROXY = {"user_header": "X-User", "groups_header": "X-Groups"}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def statuses(api, headers):
    """Of a read and of a write."""
    write = api.put("/v1/events/a", json=closure(), headers=headers)
    return api.get("/v1/events", headers=headers).status_code, write.status_code


def test_a_token_gives_a_name_and_a_role_and_a_bad_one_gives_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("kinewave.api.tokens._ASK_AGAIN_S", 0)
    settings = ROLES | {"oidc_groups_claim": "realm.roles"}
    with MockIssuer() as issuer, running(SITE, tmp_path, **issuer.settings, **settings) as api:

        def member(group="control-room", **claims):
            return bearer(
                issuer.token(realm={"roles": [group]}, email="desk@example.org", **claims)
            )

        issuer.is_down = True
        assert statuses(api, member()) == (503, 503)
        issuer.is_down = False
        assert statuses(api, member()) == (200, 202)
        assert statuses(api, member("staff")) == (200, 403)
        assert statuses(api, member("control")) == (403, 403)
        changes = api.get("/v1/event-changes", headers=bearer("feed-key")).json()["changes"]
        assert [change["changed_by"] for change in changes] == ["desk@example.org"]

        for wrong in (
            {"exp": 1000},
            {"exp": None},
            {"aud": "another service"},
            {"iss": "another issuer"},
            {"key": ec.generate_private_key(ec.SECP256R1())},
            {"key": "a shared secret that is long enough", "algorithm": "HS256"},
        ):
            assert statuses(api, member(**wrong)) == (401, 401), wrong
        assert statuses(api, bearer("a.b.c")) == statuses(api, {}) == (401, 401)
        assert "expired" in api.get("/v1/me", headers=member(exp=1000)).json()["detail"]

        old = member()
        issuer.change_key()
        assert statuses(api, member()) == (200, 202)
        assert statuses(api, old) == (401, 401)
        issuer.is_down = True
        monkeypatch.setattr("kinewave.api.tokens._KEYS_LAST_S", 0)
        assert statuses(api, member()) == (200, 202)


def test_a_proxy_is_believed_only_from_its_own_address(tmp_path):
    operator = {"X-User": "pult č. 1".encode(), "X-Groups": "staff, control-room"}
    with running(SITE, tmp_path, trusted_proxies="127.0.0.0/8", **PROXY, **ROLES) as api:
        me = api.get("/v1/me", headers=operator).json()
        assert me == {"name": "pult č. 1", "role": "operator", "known_by": "proxy"}
        assert statuses(api, operator) == statuses(api, bearer("feed-key")) == (200, 202)
        assert statuses(api, operator | {"X-Groups": "staff"}) == (200, 403)
        assert statuses(api, operator | {"Origin": "https://other.example"}) == (200, 403)
        assert statuses(api, [*operator.items(), ("X-User", "another")]) == (401, 401)
        assert statuses(api, {}) == (401, 401)
    with running(SITE, tmp_path, trusted_proxies="127.0.0.2", **PROXY, **ROLES) as api:
        assert statuses(api, operator) == (401, 401)


def test_logins_let_a_service_face_a_network_and_half_a_setting_is_refused():
    check_exposure(ServiceSettings(host="0.0.0.0", trusted_proxies="127.0.0.1", **PROXY))
    with pytest.raises(InputError, match="https"):
        check_exposure(ServiceSettings(oidc_issuer="http://login.example", oidc_audience="x"))
    for half in ({"oidc_audience": "x"}, {"trusted_proxies": "::1"}, {"operator_groups": "x"}):
        with pytest.raises(InputError, match=next(iter(half))):
            load_settings(**half)


@pytest.mark.parametrize(
    ("o", "encoding"), [("ö", "utf-8"), ("ö", "latin-1"), ("o\u0308", "utf-8")]
)
def test_names_and_groups_match_however_a_proxy_writes_their_letters(o, encoding):
    groups = {"operator_groups": "Leitstelle-Köln"}
    logins = Logins(ServiceSettings(trusted_proxies="127.0.0.1", **PROXY, **groups))
    sent = {b"x-user": f"J{o}rg", b"x-groups": f"staff, Leitstelle-K{o}ln"}
    headers = [(name, text.encode(encoding)) for name, text in sent.items()]
    caller = logins.by_proxy({"client": ("127.0.0.1", 1), "headers": headers})
    assert caller == Caller("Jörg", "operator", "proxy")


def test_a_key_may_end_in_a_byte_that_latin_1_calls_a_space():
    assert Keys(ServiceSettings(write_keys="voilà")).find("voilà".encode().decode("latin-1"))


RSA, OTHER_RSA, SHORT_RSA = (rsa.generate_private_key(65537, x) for x in (2048, 2048, 1024))
P256, P521 = (ec.generate_private_key(x) for x in (ec.SECP256R1(), ec.SECP521R1()))
ED448 = ed448.Ed448PrivateKey.generate()


def published(key, is_private=False, **fields):
    name = "RS256" if isinstance(key, rsa.RSAPrivateKey) else "EdDSA" if key is ED448 else "ES256"
    shown = key if is_private else key.public_key()
    return jwt.algorithms.get_default_algorithms()[name].to_jwk(shown, as_dict=True) | fields


@pytest.fixture
def issuer(monkeypatch):
    monkeypatch.setattr("kinewave.api.tokens._ASK_AGAIN_S", 0)
    with MockIssuer() as mock:
        checker = Issuer(mock.url, AUDIENCE)

        def status(key, algorithm, header=None, **claims):
            usual = {"iss": mock.url, "aud": AUDIENCE, "sub": "7", "exp": 2**33}
            try:
                asyncio.run(checker.claims(jwt.encode(usual | claims, key, algorithm, header)))
            except (BadTokenError, IssuerAwayError) as error:
                return 401 if isinstance(error, BadTokenError) else 503
            return 200

        mock.status = status
        yield mock


@pytest.mark.filterwarnings("ignore:The RSA key is 1024 bits")
@pytest.mark.parametrize(
    ("keys", "token", "status"),
    [
        ([published(P521)], (P521, "ES512"), 200),
        ([published(ED448)], (ED448, "EdDSA"), 200),
        ([published(RSA)], (RSA, "PS256"), 200),
        ([published(RSA, alg="RS256")], (RSA, "RS256"), 200),
        ([published(RSA, alg="RS256")], (RSA, "PS256"), 401),
        ([published(P256), published(OTHER_RSA), published(RSA)], (RSA, "RS256"), 200),
        ([published(P256, kid="a"), published(RSA, kid="a")], (RSA, "RS256", {"kid": "a"}), 200),
        ([published(P256, kid="a"), published(RSA, kid="b")], (RSA, "RS256", {"kid": "a"}), 401),
        ([published(P256), published(RSA, key_ops=["encrypt"])], (RSA, "RS256"), 401),
        ([published(RSA, use="enc"), published(P256)], (RSA, "RS256"), 401),
        ([published(RSA, is_private=True), published(P256)], (RSA, "RS256"), 401),
        ([published(SHORT_RSA), published(P256)], (SHORT_RSA, "RS256"), 200),
        ([None, {"kty": "oct"}, {"kty": "RSA", "alg": []}, published(RSA)], (RSA, "RS256"), 200),
        ([published(RSA)], (RSA, "RS256", {"crit": ["x"], "x": 1}), 401),
        ([], (RSA, "RS256"), 503),
    ],
)
def test_a_key_is_used_only_as_it_was_published(issuer, keys, token, status):
    issuer.pages["/keys"] = {"keys": keys}
    assert issuer.status(*token) == status


def test_keys_follow_the_issuers_list_but_outlast_an_answer_that_is_none(issuer, monkeypatch):
    for key in (RSA, OTHER_RSA):  # With no `kid`, only the signature shows that there is a new one.
        issuer.pages["/keys"] = {"keys": [published(key)]}
        assert issuer.status(key, "RS256") == 200
    assert issuer.status(OTHER_RSA, "RS256", exp=math.inf) == 401
    monkeypatch.setattr("kinewave.api.tokens._KEYS_LAST_S", 0)
    discovery = "/.well-known/openid-configuration"
    for issuer.pages in (
        *({"/keys": x} for x in ([], None, {}, {"keys": "a"})),
        *({discovery: x} for x in ([], {"jwks_uri": None}, {"jwks_uri": "\n"})),
    ):
        assert issuer.status(OTHER_RSA, "RS256") == 200
    issuer.pages = {"/keys": {"keys": []}}
    assert issuer.status(OTHER_RSA, "RS256") == 503
