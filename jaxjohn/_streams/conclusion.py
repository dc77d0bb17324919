"""Turn a stream's best form into ellipsoids, with one more pass if their margin needs it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxjohn._calls import cached_jit
from jaxjohn._core.certificate import score
from jaxjohn._core.factors import factors
from jaxjohn._core.loop import Outcome
from jaxjohn._core.status import Status
from jaxjohn._john.answer import Answer, finish
from jaxjohn._john.margin import MANY_COLUMNS
from jaxjohn._john.radii import Measures, measure_block
from jaxjohn._kernels.clouds import Rows
from jaxjohn._kernels.span import Span
from jaxjohn._streams.blocks import Block
from jaxjohn._streams.forms import CertifiedForm
from jaxjohn._streams.lifting import as_cloud
from jaxjohn._streams.source import Source


def conclude(source: Source, outcome: Outcome, eps: Array) -> Answer:
    """If the margin from the columns' sizes is all that fails, the rows are measured."""
    answer = _finish(outcome, eps, source.origin, None)
    overruled = int(outcome.status) == Status.CONVERGED != int(answer.status)
    if not overruled or source.once or source.width < MANY_COLUMNS:
        return answer

    def work(block: Block, rows: Array | None) -> Measures:
        return _measure(outcome.best, block.dense() if rows is None else rows, eps, source.origin)

    each = [jax.device_get(measures) for _, measures in source.scan(work)]
    return _finish(outcome, eps, source.origin, Measures(*np.max(each, 0)))


@cached_jit
def _finish(
    outcome: Outcome, eps: Array, origin: Array | None, measures: Measures | None
) -> Answer:
    span, certificate = outcome.best
    like = _stand_in(span, origin)
    return finish(like, span, outcome._replace(best=certificate), eps, measures or False)


@cached_jit
def _measure(form: CertifiedForm, rows: Array, eps: Array, origin: Array | None) -> Measures:
    span, whitening = form.span, form.certificate.whitening
    like = _stand_in(span, origin)
    scores, error = score(rows, span.active, whitening, eps)
    return measure_block(like, span, factors(like, span, whitening), rows, scores + error)


def _stand_in(span: Span, origin: Array | None) -> Rows:
    """Rows with the stream's width, dtype and origin."""
    return as_cloud(jnp.zeros((len(span.active),) * 2, span.scale.dtype), origin)
