"""The root exception."""


class EmpiricalKfError(ValueError):
    """Input that cannot be used. The message names the source, the cause and the remedy."""
