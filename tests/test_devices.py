"""Several CPU devices. Their number is fixed when JAX starts, so each case is its own process."""

import socket
import subprocess
import sys

import numpy as np
import pytest

pytestmark = pytest.mark.long

LEAST_DEVIATION = 42.0811594203


def solve_on_all_devices(batched):
    import jax
    import jax.numpy as jnp
    from jax.sharding import Mesh, NamedSharding, PartitionSpec

    import nsjax

    rows = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
    assert len(rows.device_set) == 4

    def split(array):
        return jax.make_array_from_callback(array.shape, rows, lambda index: array[index])

    def loss(beta, design, response):
        return jnp.abs(design @ beta - response).mean()

    design, response = nsjax.problems.stack_loss()
    data = split(np.tile(design, (4, 1))), split(np.tile(response, 4))
    fit = nsjax.minimize(loss, np.zeros(4), data)
    assert fit.success and 21 * float(fit.value) == pytest.approx(LEAST_DEVIATION, abs=1e-8)

    if batched:
        targets = np.linspace(-2, 2, 16)

        def shrink(a):
            return nsjax.minimize(lambda x: abs(x) + (x - a) ** 2 / 2, 1.0).x

        found = jax.jit(jax.vmap(shrink))(split(targets))
        assert found.sharding.is_equivalent_to(rows, 1)
        np.testing.assert_allclose(found, targets - np.clip(targets, -1, 1), atol=1e-8)


def run_together(*commands):
    processes = [subprocess.Popen([sys.executable, __file__, *command]) for command in commands]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0] * len(commands)
    finally:
        for process in processes:
            process.kill()


def test_sharded_data_and_a_sharded_batch():
    run_together([])


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    run_together([address, "0"], [address, "1"])


if __name__ == "__main__":
    import jax

    distributed = len(sys.argv) > 1
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 2 if distributed else 4)
    if distributed:
        address, rank = sys.argv[1], int(sys.argv[2])
        jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    solve_on_all_devices(batched=not distributed)
