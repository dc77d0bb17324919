"""Time `solve_stream` on a file. It writes a temporary file of 4.2 GB."""

import functools
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import in_turns, once, print_header, print_row, require

import jaxjohn

jax.config.update("jax_enable_x64", True)
CHUNK, CHUNKS, D = 2**16, 400, 20
KINDS = {
    "Gaussian": lambda rows, t: rows,
    "Sorted by norm": lambda rows, t: rows * (1 + t) / np.linalg.norm(rows, axis=1)[:, None],
}


def own_memory() -> int:
    """Bytes of this process in memory, without mapped files. Linux only."""
    return 1024 * int(Path("/proc/self/status").read_text().split("RssAnon:")[1].split()[0])


def with_peak_memory(function: Callable[[], object]) -> tuple[float, int]:
    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.01):
            peak[0] = max(peak[0], own_memory())

    threading.Thread(target=watch, daemon=True).start()
    seconds = once(function)[0]
    done.set()
    return seconds, peak[0]


@jax.jit
def highest_score(rows: jax.Array, transform: jax.Array) -> jax.Array:
    return jnp.square(rows @ transform).sum(1).max()


def plain_pass(rows: np.ndarray, transform: jax.Array) -> float:
    """Read and score, with nothing else."""
    peaks = [highest_score(rows[i : i + CHUNK], transform) for i in range(0, len(rows), CHUNK)]
    return max(map(float, peaks))


def file_cells(path: Path, shape: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> list[str]:
    rows = np.lib.format.open_memmap(path, "w+", float, (CHUNKS * CHUNK, D))
    rng = np.random.default_rng(0)
    for start in range(0, len(rows), CHUNK):
        times = np.arange(start, start + CHUNK)[:, None] / len(rows)
        rows[start : start + CHUNK] = shape(rng.standard_normal((CHUNK, D)), times)
    rows.flush()
    rows = np.load(path, mmap_mode="r")
    first, peak = with_peak_memory(lambda: jaxjohn.solve_stream(rows))
    solution = jaxjohn.solve_stream(rows)
    check = functools.partial(plain_pass, rows, solution.inscribed.factor)
    seconds, plain = in_turns(lambda: jaxjohn.solve_stream(rows), check, turns=3)[1]
    require(solution.converged and check() <= 1, f"No answer: {solution}")
    times = [f"{first:.1f} s", f"{seconds:.1f} s", str(solution.passes)]
    return [*times, f"{plain:.2f} s", f"{peak / 1e6:.0f} MB"]


if __name__ == "__main__":
    print_header("Rows", "First call", "Warm", "Passes", "Plain pass", "Memory")
    with tempfile.TemporaryDirectory() as folder:
        for name, shape in KINDS.items():
            print_row(name, *file_cells(Path(folder) / "rows.npy", shape))
