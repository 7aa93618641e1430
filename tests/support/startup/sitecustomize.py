"""Runs first in the tests, and in every Python process that they start.

Looking for cycles among the objects of torch and Lightning, as they are imported and again at the
exit, would take a third of a short process's time.
"""

import atexit
import gc

gc.set_threshold(200_000)
atexit.register(gc.freeze)
