# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, infer_types=True
"""The loops of mpigossip. It links to no MPI library, so one wheel serves them all.

A local variable takes the C type of what is assigned to it. It is declared only where that would be
another type, as for a counter that starts at 0, or where its bits matter.

Many functions are `cdef int ... except -1` and return 0. That is only so that they can raise.
"Collective." at the start of a docstring means that every rank must make the call.
A row is one node's `width` numbers, and an array holds the rows of its nodes one after another.
"""

cimport cython
from cpython.buffer cimport (
    Py_buffer, PyBUF_SIMPLE, PyBUF_STRIDES, PyBUF_WRITE, PyBuffer_Release, PyObject_GetBuffer,
)
from cpython.bytes cimport PyBytes_FromStringAndSize
from cpython.memoryview cimport PyMemoryView_FromMemory
from cpython.object cimport PyObject
from libc.math cimport frexp, sqrt
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset
from libcpp cimport bool as boolean
from libcpp.algorithm cimport set_union, sort, unique, upper_bound
from libcpp.unordered_map cimport unordered_map
from libcpp.unordered_set cimport unordered_set
from libcpp.utility cimport pair
from libcpp.vector cimport vector
from posix.time cimport CLOCK_MONOTONIC, CLOCK_THREAD_CPUTIME_ID, clock_gettime, timespec
from posix.types cimport clockid_t

from math import prod
from time import perf_counter

import numpy as np

# The names mirror the packages. A part uses only those above it in this list.
include "support.pxi"
include "exchange/meter.pxi"
include "exchange/calls.pxi"
include "exchange/transport.pxi"
include "network/sampling.pxi"
include "network/shards.pxi"
include "network/components.pxi"
include "network/routes.pxi"
include "network/join.pxi"
include "network/averaging.pxi"
include "network/neighbours.pxi"
include "network/messages.pxi"
include "methods/duals.pxi"
include "methods/kernels.pxi"
include "gradients.pxi"
include "training.pxi"
