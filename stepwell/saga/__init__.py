"""The code that runs inside workflows. It is deterministic and does no I/O.

A call of `saga.run(charge, order)` passes through these modules in order, and its reply returns the same way:

1. `saga.py` checks and serializes the arguments.
2. `steps.py` builds the call, and repeats it for as long as an effect says to wait.
3. `call_tracker.py` runs that in a task, and decides what a cancellation does to it.
4. `dispatch.py` sends it to Temporal as an activity, which `stepwell.execution` implements.

`lifecycle.py` opens the saga and `inner_scope.py` a scope in it. `scope.py` ends either, with the calls in `ending.py`.
"""
