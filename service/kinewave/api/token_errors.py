"""Why a token was not accepted. They stand apart, so that only logins by token load PyJWT."""


class BadTokenError(Exception):
    pass


class IssuerAwayError(Exception):
    pass
