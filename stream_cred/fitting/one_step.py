"""Linear premiums one step ahead, by which a cap and a half-life are chosen."""

from stream_cred.jit.compile import Array, Floats, kernel

FLOOR = 1e-3  # recoveries can take a premium below zero: it is scored at this share of the mean


@kernel
def premiums_before(
    contracts: Array,
    periods: Floats,
    totals: Floats,
    weights: Floats,
    collective: float,
    k: float,
    half_life: float,
    out: Floats,
) -> None:
    """Each cell's premium from its contract's earlier cells alone."""
    total = weight = 0.0
    for cell in range(len(out)):
        if cell == 0 or contracts[cell] != contracts[cell - 1]:
            total = weight = 0.0
        elif periods[cell] > periods[cell - 1]:
            remains = 2.0 ** ((periods[cell - 1] - periods[cell]) / half_life)
            total, weight = total * remains, weight * remains
        out[cell] = collective
        if weight >= 0 and k + weight > 0:
            out[cell] += (total - weight * collective) / (k + weight)
        total, weight = total + totals[cell], weight + weights[cell]
