"""Readers for four public test sets. Each problem has a form for nsjax, and one for each peer.

Netlib (`.mps`, `.mps.gz`) and Maros-Meszaros (`.mat`, as qpbenchmark stores it) become a `Program`,
SDPLIB (`.dat-s`) a `Semidefinite`, and PGLib-OPF (`.m`) a `Grid`. A peer returns its point and
whether it claims success, and for a grid also its steps.
"""

import collections
import dataclasses
import gzip
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import io, optimize, sparse

SETS = {".mps": "Netlib", ".mat": "Maros-Meszaros", ".dat-s": "SDPLIB", ".m": "PGLib"}
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Answer(NamedTuple):
    x: Any
    claimed: bool
    steps: int = 0


Peers = dict[str, Callable[[], Answer]]


def set_of(path: Path) -> str | None:
    return SETS.get(Path(path.name.removesuffix(".gz")).suffix)


def read(path: Path) -> "Program | Semidefinite | Grid":
    readers = {"Netlib": read_mps, "Maros-Meszaros": read_mat, "SDPLIB": read_sdpa}
    return readers.get(set_of(path), read_matpower)(path)


def by_clarabel(x: Any, objective: Any, constraints: list[Any], **tolerances: float) -> Answer:
    import cvxpy as cp

    problem = cp.Problem(cp.Minimize(objective), constraints)
    try:
        problem.solve(cp.CLARABEL, **tolerances)
    except cp.SolverError:
        return Answer(None, False)
    is_proof = problem.status in (cp.INFEASIBLE, cp.UNBOUNDED)
    found = problem.status if is_proof else x.value
    return Answer(found, is_proof or problem.status == cp.OPTIMAL, problem.solver_stats.num_iters)


@dataclasses.dataclass
class Program:
    """Minimise `x @ hessian @ x / 2 + cost @ x + constant` with limits on `matrix @ x` and x."""

    hessian: Any
    cost: np.ndarray
    constant: float
    matrix: Any
    limits: np.ndarray
    bounds: np.ndarray

    def __post_init__(self) -> None:
        low, high = self.limits
        above, below = (np.isfinite(side) & (low < high) for side in (high, low))
        self.planes = self.matrix[low == high], low[low == high]
        normals = sparse.vstack([self.matrix[above], -self.matrix[below]], format="csr")
        self.halves = normals, np.append(high[above], -low[below])

    def value(self, x: np.ndarray) -> float:
        return x @ (self.hessian @ x) / 2 + self.cost @ x + self.constant

    def violation(self, x: np.ndarray) -> float:
        """The largest one, relative to 1 plus the size of the row's terms."""
        rows, sizes = np.append(self.matrix @ x, x), np.append(abs(self.matrix) @ abs(x), abs(x))
        low, high = np.hstack([self.limits, self.bounds])
        return np.max(np.maximum(low - rows, rows - high) / (1 + sizes), initial=0)

    def for_nsjax(self) -> tuple[Callable[..., Any], Any, dict[str, Any]]:
        def affine(matrix: Any, right: np.ndarray) -> Callable[..., Any]:
            stored = BCOO.from_scipy_sparse(matrix)
            return lambda x: stored @ x - right

        cost, constant = self.cost, self.constant
        options = {"bounds": tuple(self.bounds)} if np.isfinite(self.bounds).any() else {}
        for name, rows in (("constraints", self.halves), ("equalities", self.planes)):
            if rows[0].nnz:
                options[name] = affine(*rows)
        if not self.hessian.nnz:
            return (lambda x: cost @ x + constant), np.zeros(len(cost)), options
        hessian = BCOO.from_scipy_sparse(self.hessian)
        return (lambda x: x @ (hessian @ x) / 2 + cost @ x + constant), np.zeros(len(cost)), options

    def peers(self) -> Peers:
        return {"Clarabel": self.by_cvxpy, "PIQP": self.by_piqp}

    def reference(self) -> Answer:
        if not self.hessian.nnz:
            found = optimize.linprog(self.cost, *self.halves, *self.planes, self.bounds.T)
            return Answer(found.x, found.success)
        found = self.by_piqp(eps_abs=1e-9, eps_rel=1e-12, eps_duality_gap_rel=1e-10)
        return found if found.claimed else self.by_cvxpy(**TIGHT)

    def by_cvxpy(self, **tolerances: float) -> Answer:
        import cvxpy as cp

        x = cp.Variable(len(self.cost), bounds=list(self.bounds))
        objective = self.cost @ x
        if self.hessian.nnz:
            objective += cp.quad_form(x, self.hessian, assume_PSD=True) / 2
        (normals, offsets), (planes, levels) = self.halves, self.planes
        rows = [normals @ x <= offsets] if normals.nnz else []
        rows += [planes @ x == levels] if planes.nnz else []
        return by_clarabel(x, objective, rows, **tolerances)

    def by_piqp(self, **settings: float) -> Answer:
        import piqp

        solver = piqp.SparseSolver()
        for name, value in settings.items():
            setattr(solver.settings, name, value)
        hessian, planes, normals = map(
            sparse.csc_matrix, (self.hessian, self.planes[0], self.halves[0])
        )
        solver.setup(
            hessian, self.cost, planes, self.planes[1], normals, None, self.halves[1], *self.bounds
        )
        claimed = solver.solve() == piqp.PIQP_SOLVED
        return Answer(solver.result.x.copy(), claimed, solver.result.info.iter)


def read_mat(path: Path) -> Program:
    """The bounds are stored as the last rows, and 1e20 stands for infinity."""
    data = io.loadmat(path)
    hessian, matrix = (sparse.csr_array(data[name], dtype=float) for name in ("P", "A"))
    limits = np.hstack([data["l"], data["u"]]).T.astype(float)
    limits = np.where(abs(limits) > 9e19, np.copysign(np.inf, limits), limits)
    rows = matrix.shape[0] - matrix.shape[1]
    cost, constant = data["q"][:, 0].astype(float), float(data["r"][0, 0])
    return Program(hessian, cost, constant, matrix[:rows], limits[:, :rows], limits[:, rows:])


def read_mps(path: Path) -> Program:
    """The fixed MPS format, in which names may hold spaces."""
    raw = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    sections: dict[str, list[list[str]]] = collections.defaultdict(list)
    spans = (1, 3), (4, 12), (14, 22), (24, 36), (39, 47), (49, 61)
    for line in raw.decode().splitlines():
        if line[:1].isalpha():
            cards = sections[line.split()[0]]
        elif line.strip() and line[0] != "*":
            cards.append([line[start:stop].strip() for start, stop in spans])
    rows = {card[1]: i for i, card in enumerate(sections["ROWS"])}
    columns = {name: j for j, name in enumerate(dict.fromkeys(c[1] for c in sections["COLUMNS"]))}
    senses = np.array([card[0] for card in sections["ROWS"]])

    def entries(section: str) -> list[tuple[str, int, float]]:
        cards = sections[section]
        return [(c[1], rows[c[k]], float(c[k + 1])) for c in cards for k in (2, 4) if c[k]]

    names, places, values = zip(*entries("COLUMNS"), strict=True)
    shape = len(rows), len(columns)
    matrix = sparse.csr_array((values, (places, [columns[name] for name in names])), shape)
    right = np.zeros(len(rows))
    for _, row, value in entries("RHS"):
        right[row] = value
    limits = np.where([senses == "L", senses == "G"], [[-np.inf], [np.inf]], right)
    for _, row, width in entries("RANGES"):
        is_below = senses[row] == "L" or (senses[row] == "E" and width < 0)
        limits[int(not is_below), row] = right[row] + (-1 if is_below else 1) * abs(width)
    bounds = np.repeat([[0], [np.inf]], len(columns), 1)
    for kind, _, name, number, *_ in sections["BOUNDS"]:
        given, (low, high) = float(number or 0), bounds[:, columns[name]]
        bounds[:, columns[name]] = {
            "LO": (given, high),
            "UP": (low, given),
            "FX": (given, given),
            "MI": (-np.inf, high),
            "PL": (low, np.inf),
            "FR": (-np.inf, np.inf),
        }[kind]
    first, kept = np.argmax(senses == "N"), senses != "N"
    cost, flat = matrix[[first]].toarray()[0], sparse.csr_array((len(columns), len(columns)))
    return Program(flat, cost, -right[first], matrix[kept], limits[:, kept], bounds)


@dataclasses.dataclass
class Semidefinite:
    """Minimise `cost @ x` such that each `matrix @ x - shift` is a semidefinite matrix.

    Each block has its order, that matrix and that shift. Order 1 stands for many scalar rows.
    """

    cost: np.ndarray
    blocks: list[tuple[int, Any, np.ndarray]]

    def value(self, x: np.ndarray) -> float:
        return self.cost @ x

    def violation(self, x: np.ndarray) -> float:
        spectra = [np.linalg.eigvalsh((m @ x - s).reshape(-1, n, n)) for n, m, s in self.blocks]
        return max(max(-values.min(), 0) / (1 + abs(values).max()) for values in spectra)

    def for_nsjax(self) -> tuple[Callable[..., Any], Any, dict[str, Any]]:
        def limit(order: int) -> Callable[..., Any]:
            alike = [block for block in self.blocks if block[0] == order]
            matrix = BCOO.from_scipy_sparse(sparse.vstack([block[1] for block in alike]))
            shift = np.concatenate([block[2] for block in alike])
            if order == 1:
                return lambda x: shift - matrix @ x
            return lambda x: jnp.linalg.eigvalsh((shift - matrix @ x).reshape(-1, order, order))[
                :, -1
            ]

        cost, limits = self.cost, [limit(n) for n in sorted({block[0] for block in self.blocks})]
        return (lambda x: cost @ x), np.zeros(len(cost)), {"constraints": limits}

    def peers(self) -> Peers:
        return {"Clarabel": self.by_cvxpy}

    def reference(self) -> None:
        """There is no more accurate peer."""

    def by_cvxpy(self) -> Answer:
        import cvxpy as cp

        x = cp.Variable(len(self.cost))
        slacks = [(order, matrix @ x - shift) for order, matrix, shift in self.blocks]
        rows = [s >= 0 if n == 1 else cp.PSD(s.reshape((n, n), order="C")) for n, s in slacks]
        return by_clarabel(x, self.cost @ x, rows)


def read_sdpa(path: Path) -> Semidefinite:
    """The sparse SDPA format. A negative order marks a diagonal block."""
    text = re.sub(r'(?m)^["*].*$', "", path.read_text()).translate(str.maketrans(",(){}", 5 * " "))
    count, blocks, orders, cost, *cards = (w for w in map(str.split, text.splitlines()) if w)
    table, found = np.array(cards, float), []
    for block, order in enumerate(map(int, orders[: int(blocks[0])])):
        own = table[table[:, 1] == block + 1]
        own = np.vstack([own, own[own[:, 2] != own[:, 3]][:, [0, 1, 3, 2, 4]]])
        variable, _, row, column = own[:, :4].T.astype(int)
        height, place = (-order, row) if order < 0 else (order**2, (row - 1) * order + column)
        whole = sparse.csr_array((own[:, 4], (place - 1, variable)), (height, int(count[0]) + 1))
        found.append((max(order, 1), whole[:, 1:], whole[:, :1].toarray()[:, 0]))
    return Semidefinite(np.array(cost, float), found)


@dataclasses.dataclass
class Grid:
    """AC optimal power flow in polar form and per unit, from MATPOWER's tables.

    The variables are the buses' angles and voltages, and the generators' active and reactive power.
    """

    base: float
    bus: np.ndarray
    gen: np.ndarray
    gencost: np.ndarray
    branch: np.ndarray

    def __post_init__(self) -> None:
        index = {label: i for i, label in enumerate(self.bus[:, 0])}
        locate = np.vectorize(index.__getitem__)
        self.sites, (source, sink) = locate(self.gen[:, 0]), locate(self.branch[:, :2].T)
        # Each branch is two arcs. Power enters one as `own |v|^2 + mutual v conj(w)`.
        self.near, self.far = np.append(source, sink), np.append(sink, source)
        resistance, reactance, charging, rating, _, _, ratio, shift = self.branch[:, 2:10].T
        admittance = 1 / (resistance - 1j * reactance)
        tap = (ratio + (ratio == 0)) * np.exp(1j * np.deg2rad(shift))
        shunted = admittance - 0.5j * charging
        self.own = np.append(shunted / abs(tap) ** 2, shunted)
        self.mutual = -np.append(admittance / tap, admittance / tap.conj())
        self.ratings = np.tile(rating / self.base, 2)
        free, power = np.full(len(self.bus), np.inf), self.gen.T / self.base
        self.lower = np.concatenate([-free, self.bus[:, 12], power[9], power[4]])
        self.upper = np.concatenate([free, self.bus[:, 11], power[8], power[3]])
        flat = np.repeat([0, 1, 0], [len(free), len(free), 2 * len(self.gen)])
        self.start = np.clip(flat, self.lower, self.upper)

    def terms(
        self, x: Any, xp: Any, gather: Callable[..., Any]
    ) -> tuple[Any, list[Any], list[Any]]:
        """The costs, the inequalities and the equalities. `gather` sums values by their bus."""
        buses, units = len(self.bus), len(self.gen)
        angle, voltage = x[:buses], x[buses : 2 * buses]
        active, reactive = x[2 * buses : 2 * buses + units], x[2 * buses + units :]
        apart, here = angle[self.near] - angle[self.far], voltage[self.near]
        real, imag = (here * voltage[self.far] * turn(apart) for turn in (xp.cos, xp.sin))
        p = here**2 * self.own.real + real * self.mutual.real - imag * self.mutual.imag
        q = here**2 * self.own.imag + real * self.mutual.imag + imag * self.mutual.real
        load, idle, conductance, susceptance = self.bus[:, 2:6].T / self.base
        equalities = [
            gather(p, self.near) - gather(active, self.sites) + voltage**2 * conductance + load,
            gather(q, self.near) - gather(reactive, self.sites) - voltage**2 * susceptance + idle,
            angle[np.flatnonzero(self.bus[:, 1] == 3)],
        ]
        widest = np.deg2rad(np.append(self.branch[:, 12], -self.branch[:, 11]))
        square, slope, constant = self.gencost[:, 4:7].T
        costs = active**2 * (square * self.base**2) + active * (slope * self.base) + constant
        return costs, [p**2 + q**2 - self.ratings**2, apart - widest], equalities

    def _in_numpy(self, x: np.ndarray) -> Any:
        return self.terms(x, np, lambda values, at: np.bincount(at, values, len(self.bus)))

    def value(self, x: np.ndarray) -> float:
        return self._in_numpy(x)[0].sum()

    def violation(self, x: np.ndarray) -> float:
        _, limits, balances = self._in_numpy(x)
        return np.concatenate([*limits, *map(abs, balances), self.lower - x, x - self.upper]).max()

    def for_nsjax(self) -> tuple[Callable[..., Any], Any, dict[str, Any]]:
        def terms(x: Any) -> Any:
            return self.terms(
                x, jnp, lambda values, at: jnp.zeros(len(self.bus)).at[at].add(values)
            )

        options = {"constraints": lambda x: terms(x)[1], "equalities": lambda x: terms(x)[2]}
        return (
            lambda x: terms(x)[0].sum(),
            self.start,
            options | {"bounds": (self.lower, self.upper)},
        )

    def peers(self) -> Peers:
        """Ipopt's time leaves out building the derivatives, as ours leaves out compiling."""
        import casadi

        def gather(values: Any, at: np.ndarray) -> Any:
            places, shape = (at, np.arange(len(at))), (len(self.bus), len(at))
            return casadi.DM(sparse.csc_matrix((np.ones(len(at)), places), shape)) @ values

        x = casadi.SX.sym("x", len(self.start))
        costs, limits, balances = self.terms(x, casadi, gather)
        problem = {"x": x, "f": casadi.sum1(costs), "g": casadi.vertcat(*limits, *balances)}
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        solver = casadi.nlpsol("grid", "ipopt", problem, quiet)
        least = np.repeat(
            [-np.inf, 0], [sum(g.numel() for g in part) for part in (limits, balances)]
        )

        def by_ipopt() -> Answer:
            found = solver(x0=self.start, lbx=self.lower, ubx=self.upper, lbg=least, ubg=0)
            return Answer(
                np.ravel(found["x"]), solver.stats()["success"], solver.stats()["iter_count"]
            )

        return {"Ipopt": by_ipopt}

    def reference(self) -> None:
        """PGLib's own table has Ipopt's values."""


def read_matpower(path: Path) -> Grid:
    """Generators and branches that are out of service are dropped."""
    text = "\n".join(line.partition("%")[0] for line in path.read_text().splitlines())
    tables = {
        name: np.loadtxt(body.replace(";", "").splitlines(), ndmin=2)
        for name, body in re.findall(r"mpc\.(bus|gen|gencost|branch)\s*=\s*\[([^\]]*)\]", text)
    }
    base = float(re.findall(r"mpc\.baseMVA\s*=\s*([^;]+)", text)[0])
    running, closed = tables["gen"][:, 7] > 0, tables["branch"][:, 10] > 0
    gen, gencost = tables["gen"][running], tables["gencost"][running]
    return Grid(base, tables["bus"], gen, gencost, tables["branch"][closed])
