"""An OpenID Connect issuer on loopback, which publishes its keys and signs any claims."""

import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import jwt
from cryptography.hazmat.primitives.asymmetric import ec
from jwt.algorithms import ECAlgorithm

AUDIENCE = "kinewave"


class MockIssuer:
    def __init__(self):
        issuer, self.is_down, self._generation = self, False, 0
        self.pages = {}  # in place of the usual ones

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                key = ECAlgorithm.to_jwk(issuer.key.public_key(), as_dict=True)
                pages = {
                    "/.well-known/openid-configuration": {"jwks_uri": f"{issuer.url}/keys"},
                    "/keys": {"keys": [key | {"kid": issuer.key_id}]},
                }
                self.send_response(500 if issuer.is_down else 200)
                self.end_headers()
                self.wfile.write(json.dumps((pages | issuer.pages)[self.path]).encode())

            def log_message(self, *_):
                pass

        self.change_key()
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}"
        self.settings = {"oidc_issuer": self.url, "oidc_audience": AUDIENCE}

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()

    def change_key(self):
        self._generation += 1
        self.key, self.key_id = ec.generate_private_key(ec.SECP256R1()), str(self._generation)

    def token(self, key=None, algorithm="ES256", **claims):
        usual = {"iss": self.url, "aud": AUDIENCE, "sub": "7", "exp": time.time() + 3600}
        given = {name: value for name, value in (usual | claims).items() if value is not None}
        return jwt.encode(given, key or self.key, algorithm, {"kid": self.key_id})
