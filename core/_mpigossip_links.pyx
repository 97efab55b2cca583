# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: initializedcheck=False, auto_pickle=False, infer_types=True
"""The clock of the link model. It stands apart from the core, as only rank 0 needs it."""

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int64_t
from libcpp.algorithm cimport lower_bound
from libcpp.deque cimport deque
from libcpp.queue cimport priority_queue
from libcpp.set cimport set as ordered_set
from libcpp.unordered_map cimport unordered_map
from libcpp.utility cimport pair
from libcpp.vector cimport vector

import numpy as np

from mpigossip.support.errors import InputError

# A part uses only those above it in this list.
include "links/routing.pxi"
include "links/flows.pxi"
include "links/steps.pxi"
include "links/asynchronous.pxi"
