"""Runs at the start of every Python process in the guest, whichever runtime client it is."""

import site
import sys

import quickthaw_reseed  # noqa: F401

# The built-in runtime adds the function's packages later, and a `bootstrap` has them at once.
if "/var/runtime/packages" in sys.path:
    site.addsitedir("/var/runtime/packages")
