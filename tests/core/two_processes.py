"""One of two processes that each hold half of the rows. Arguments: its number and a free port."""

import functools
import sys

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec
from jaxlib import _jax
from reference import assert_same_matrix, optimum

import jaxjohn


def main(process, address):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_disable_most_optimizations", True)
    # JAX has no option for this, and gloo would otherwise listen on the host name's address.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=process,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )

    A = np.random.default_rng(0).standard_normal((6000, 3))
    sharding = NamedSharding(jax.make_mesh((2,), ("rows",)), PartitionSpec("rows"))
    solution = jaxjohn.solve(
        jax.make_array_from_process_local_data(sharding, np.split(A, 2)[process])
    )
    outer = A[np.linalg.norm(A, axis=1) > 3]
    assert_same_matrix(solution.Q, outer.T * optimum(outer) @ outer, 1e-4)
    assert not solution.weights.is_fully_addressable
    print(solution)


if __name__ == "__main__":
    main(int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}")
