"""Moreau, proxsuite and qpth as functions of `qp`'s arguments.

Each takes the data, does once what a training loop would do once, and returns the layer.
"""

import torch


def standard(data):
    """P, q, G, h, A and b as tensors, with the bounds as rows of G."""
    q = data["q"]
    n, eye = q.shape[-1], torch.eye(q.shape[-1], dtype=q.dtype)
    P = data["P"] * eye if isinstance(data["P"], float) else data["P"]
    G, h = data.get("G", eye[:0]), data.get("h", q.new_zeros(0))
    for name, sign in (("lb", -1), ("ub", 1)):
        if name in data:
            bound = torch.as_tensor(data[name], dtype=q.dtype).expand(n)
            G = stacked([G, sign * eye[bound.isfinite()]], 2)
            h = stacked([h, sign * bound[bound.isfinite()]], 1)
    return P, q, G, h, data.get("A", eye[:0]), data.get("b", q.new_zeros(0))


def stacked(blocks, dims):
    batch = torch.broadcast_shapes(*(t.shape[:-dims] for t in blocks))
    return torch.cat([t.expand(*batch, *t.shape[-dims:]) for t in blocks], -dims)


def with_qpth(data):
    from qpth.qp import QPFunction

    def layer(data):
        given = (t if t.numel() else t.new_zeros(0) for t in standard(data))
        return QPFunction(verbose=-1, check_Q_spd=False)(*given)

    return layer


def with_proxsuite(data):
    from proxsuite.torch.qplayer import QPFunction

    def layer(data):
        P, q, G, h, A, b = (t.double() if t.numel() else t.new_zeros(0) for t in standard(data))
        function = QPFunction(eps=1e-7, omp_parallel=torch.get_num_threads() > 1)
        return function(P, q, A, b, G, torch.full_like(h, -1e20), h)[0]

    return layer


def with_moreau(data, method):
    import moreau
    from moreau.torch import Solver

    P, q, G, _, A, _ = standard(data)
    masks = [(M != 0).reshape(-1, *M.shape[-2:]).any(0) for M in (P, stacked([A, G], 2))]
    compressed = [mask.to_sparse_csr() for mask in masks]
    patterns = [t for M in compressed for t in (M.crow_indices(), M.col_indices())]
    places = [mask.flatten().nonzero().squeeze(-1) for mask in masks]
    (samples, n), p, m = q.shape, A.shape[-2], G.shape[-2]
    cones = moreau.Cones(num_zero_cones=p, num_nonneg_cones=m)
    settings = moreau.Settings(
        solver=method, device="cpu", batch_size=samples, max_iter=max(10 * n, 200)
    )
    solver = Solver(n, p + m, *patterns, cones, settings)

    def layer(data):
        P, q, G, h, A, b = (t.double() for t in standard(data))
        pairs = zip((P, stacked([A, G], 2)), places, strict=True)
        values = [M.flatten(-2)[..., place] for M, place in pairs]
        if any(t.ndim > 1 for t in values):  # Its backward pass wants both batched, or neither.
            values = [t.expand(samples, -1).contiguous() for t in values]
        return solver.solve(*values, q, stacked([b, h], 1).expand(samples, -1).contiguous()).x

    return layer
