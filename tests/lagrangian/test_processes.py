"""One solve whose rows are split over two processes on this machine."""

import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

import nsjax

pytestmark = pytest.mark.long
ROWS, COLUMNS = 300, 50


def rows_of(process):
    rng = np.random.default_rng(process)
    X = rng.normal(size=(ROWS, COLUMNS))
    return X, np.abs(X @ np.linspace(-1, 2, COLUMNS)) + rng.laplace(size=ROWS)


def solve(X, y):
    def misfit(w, X, y):
        return jnp.abs(jnp.abs(X @ w) - y).mean() + 0.02 * jnp.abs(w).sum()

    return nsjax.minimize(misfit, np.linspace(-1, 2, COLUMNS), (X, y))


def main(process, port):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        f"127.0.0.1:{port}", 2, process, cluster_detection_method="deactivate"
    )
    rows = NamedSharding(jax.sharding.Mesh(jax.devices(), "rows"), P("rows"))
    X, y = (jax.make_array_from_process_local_data(rows, part) for part in rows_of(process))
    assert not X.is_fully_addressable
    found = solve(X, y)
    assert found.x.is_fully_replicated
    print(found, found.message, found._repr_html_()[:7])
    print(repr(float(found.value)))


def test_two_processes_agree_with_one():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    commands = ([sys.executable, __file__, str(process), str(port)] for process in range(2))
    running = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        outputs = [process.communicate(timeout=120)[0] for process in running]
    finally:
        for process in running:
            process.kill()
    alone = solve(*map(np.concatenate, zip(rows_of(0), rows_of(1), strict=True)))
    for output in outputs:
        assert "status=SUCCESS, method=AugmentedLagrangian" in output
        assert float(output.splitlines()[-1]) == pytest.approx(float(alone.value), rel=1e-6)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
