"""Keeps glibc's allocator from holding on to the large arrays that come and go."""

import ctypes

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def keep_heap_small() -> None:
    """Call before any thread starts. Does nothing under another C library.

    By default each thread gets a heap of its own, which soon takes arrays of up to 32 MB and seldom
    shrinks. The process then holds the sum of all its threads' peaks.
    """
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
        mallopt(_M_MMAP_THRESHOLD, 8 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)
