"""Planning in a browser: `hivctl app`. It needs the extra `app`."""

from hivctl.app._server import serve

__all__ = ["serve"]
