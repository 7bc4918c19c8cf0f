"""Every primitive of JAX is classed, and the derivative table follows the classes."""

import itertools
import subprocess
import sys

from nsjax.calculus import primitives
from nsjax.calculus.tangents.table import RULES

CLASSES = {
    name: names
    for name, names in vars(primitives).items()
    if isinstance(names, frozenset) and name != "SMOOTH"
}

# A fresh interpreter, so that primitives of other libraries do not count.
LIST_PRIMITIVES = """
import gc, jax.scipy.special, jax.scipy.linalg, jax.experimental.sparse, jax.ad_checkpoint
from jax.extend.core import Primitive
print(*{item.name for item in gc.get_objects() if isinstance(item, Primitive)})
"""


def test_every_primitive_is_classed():
    listing = subprocess.run(
        [sys.executable, "-c", LIST_PRIMITIVES], capture_output=True, check=True
    )
    names = set(listing.stdout.decode().split())
    assert len(names) > 200
    assert names - set().union(*CLASSES.values()) == set()


def test_classes_are_disjoint():
    for first, second in itertools.combinations(CLASSES.values(), 2):
        assert not first & second


def test_every_class_but_the_refused_has_rules():
    classed = set().union(*CLASSES.values())
    assert classed - set(RULES) == primitives.REFUSED
