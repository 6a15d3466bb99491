"""The bits that say which of an entry's limits are active: its bound, and its rate limit.

Kernels import this file, so it imports no other.
"""

AT_UPPER, AT_LOWER, RISING, FALLING = 1, 2, 4, 8
BOXED = AT_UPPER | AT_LOWER
LINKED = RISING | FALLING
