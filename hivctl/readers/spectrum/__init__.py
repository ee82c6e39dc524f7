"""Spectrum's PJNZ files, in which national HIV teams keep their estimates."""

from hivctl.readers.spectrum._reader import read_spectrum

__all__ = ["read_spectrum"]
