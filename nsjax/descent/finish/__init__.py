"""Newton steps on the active kinks after a descent method, and the derivative of their result.

`structured.finish` does the same for the interior point, but it needs every kink read and that
method's multipliers. This one needs only the outermost kinks and a nearby point, so it serves the
problems that are left to the descent methods. `benchmarks.implicit` measures what it saves there.
"""
