"""What `regularized` and `lagrangian` reach with minibatches of 32 rows, in float32.

Run it with one of `convex`, `networks` and `constraints`.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax

import nsjax
from benchmarks import training_problems as problems
from benchmarks.training_problems import train

STEPS = 6000


def decay(rate):
    return optax.cosine_decay_schedule(rate, STEPS)


ADAM = optax.adam(decay(0.01))


def rules(problem):
    """A logistic loss is flatter than a quadratic one, so there plain steps are longer."""
    scale = 1 if problem.loss is problems.squares else 10
    return {
        "Adam": ADAM,
        "SGD": optax.sgd(decay(0.03 * scale)),
        "Nesterov": optax.sgd(decay(0.003 * scale), 0.9, nesterov=True),
        "Lion": optax.lion(decay(0.002), weight_decay=0.0),
        "Clipped RMSProp": optax.chain(optax.clip_by_global_norm(10), optax.rmsprop(decay(0.005))),
    }


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells):
    row("Problem", "Set", *cells)
    row(*["---"] * (len(cells) + 2))


def label(problem):
    return problem.name, "tuning" if problem.tuned else "held out"


def objective(problem, params):
    return problem.loss(params, problem.data) + problem.penalty(params)


def optimum(problem):
    """By proximal gradient steps with momentum on all the data, and a prox written by hand."""
    step = len(problem.data[0]) / np.linalg.norm(problem.data[0], 2) ** 2

    def advance(_, pair):
        ahead = pair[0] + 0.98 * (pair[0] - pair[1])
        return problem.prox(ahead - step * jax.grad(problem.loss)(ahead, problem.data), step), pair[
            0
        ]

    return jax.lax.fori_loop(0, 3000, advance, (jnp.asarray(problem.start),) * 2)[0]


def convex():
    """The relative gap, and the nonzero entries beyond and missing from the optimum's."""
    chosen = problems.sparse_regressions()
    header("Nonzero", *rules(chosen[0]))
    for problem in chosen:
        best, cells = optimum(problem), []
        for rule in rules(problem).values():
            optimizer = nsjax.optim.regularized(rule, problem.penalty)
            found, _ = train(optimizer, problem.loss, problem.start, problem.data, STEPS)
            gap = objective(problem, found) / objective(problem, best) - 1
            extra, missing = np.sum((found != 0) & (best == 0)), np.sum((found == 0) & (best != 0))
            cells.append(f"{gap:.0e}, +{extra} -{missing}")
        row(*label(problem), np.count_nonzero(best), *cells)


def proximal_adam(rate, prox):
    """Adam, and then the prox of each matrix in Adam's metric."""
    adam = optax.adam(rate)

    def update(grads, state, params):
        updates, new = adam.update(grads, state)
        count, moved = state[0].count, optax.apply_updates(params, updates)
        for layer, square in zip(moved, new[0].nu, strict=True):
            size = jnp.sqrt(square["w"] / (1 - 0.999 ** (count + 1))) + 1e-8
            layer["w"] = prox(layer["w"], rate(count) / size)
        return jax.tree.map(jnp.subtract, moved, params), new

    return optax.GradientTransformation(adam.init, update)


def zeros(params):
    return jnp.concatenate([layer["w"].ravel() == 0 for layer in params]).mean()


def networks():
    """The objective, and the share of the weights that are zero."""
    header("`regularized(adam)`", "Proximal Adam by hand")
    for problem in problems.sparse_networks():
        cells = []
        for optimizer in (
            nsjax.optim.regularized(ADAM, problem.penalty),
            proximal_adam(decay(0.01), problem.prox),
        ):
            found, _ = train(optimizer, problem.loss, problem.start, problem.data, STEPS)
            cells.append(f"{objective(problem, found):.4f}, {zeros(found):.1%}")
        row(*label(problem), *cells)


def constrained_optimum(problem):
    def excess(w):
        return problem.measure(w, problem.data) - problem.limits

    kind = "equalities" if problem.is_equality else "constraints"
    with jax.enable_x64():
        solution = nsjax.minimize(
            problem.loss, problem.start, (problem.data,), **{kind: lambda w, _: excess(w)}
        )
    return float(solution.value)


def constrained_run(problem, loss_scale, limit_scale, rule=ADAM, size=32, **options):
    """The loss, and the largest violation as a share of its limit."""

    def excess(w, batch):
        return limit_scale * (problem.measure(w, batch) - problem.limits)

    def loss(w, batch):
        return loss_scale * problem.loss(w, batch)

    kind = "equalities" if problem.is_equality else "constraints"
    optimizer = nsjax.optim.lagrangian(rule, **{kind: excess}, **options)
    found, _ = train(optimizer, loss, problem.start, problem.data, STEPS, size)
    shares = problem.measure(found, problem.data) / problem.limits - 1
    return problem.loss(found, problem.data), jnp.max(
        abs(shares) if problem.is_equality else shares
    )


def constraints():
    """The loss above the full-batch optimum of `minimize`, and the worst excess over a limit."""
    scales = {"As written": (1, 1), "Loss x 1000": (1000, 1), "Constraints x 1000": (1, 1000)}
    header(*scales)
    for problem in problems.constrained():
        best = constrained_optimum(problem)
        run = jax.jit(lambda *scale, problem=problem: constrained_run(problem, *scale))
        results = [run(*scale) for scale in scales.values()]
        row(*label(problem), *(f"{(v - best) / abs(best):+.2%}, {e:+.2%}" for v, e in results))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=["convex", "networks", "constraints"])
    table = globals()[parser.parse_args().table]
    print(table.__doc__, end="\n\n")
    table()
