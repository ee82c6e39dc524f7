"""The built-in models: `names()` lists them and `get(name)` builds one."""

from hivctl.models._registry import get, names

__all__ = ["get", "names"]
