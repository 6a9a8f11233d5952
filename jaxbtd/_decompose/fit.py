"""What `decompose` returns."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Inexact, Int

from jaxbtd._core.display import listing
from jaxbtd._core.model import BTD
from jaxbtd._noise.profile import NoiseProfile


class Fit(NamedTuple):
    """A decomposition and the evidence for trusting it. Read the fields by name: more may follow."""

    model: BTD
    """Blocks by falling energy, absent ones last. Maps have unit norm, so C has the data's units."""
    ranks: Int[Array, " R"]
    """L_r of each block, 0 for an absent one."""
    noise: Float[Array, ""]
    """Standard deviation of the noise: the root mean square of `slice_noise` over slices with data."""
    slice_noise: Float[Array, " K"]
    """The same for each slice, from its residual. It includes whatever the model misses."""
    relative_error: Float[Array, ""]
    """|Y - X| / |Y| over the observed entries that are not outliers."""
    energy_share: Float[Array, " R"]
    """Each block's energy over the sum of all blocks' energies."""
    converged: Bool[Array, ""]
    """Whether the refinement stopped improving before its last allowed sweep."""
    iterations: Int[Array, ""]
    """Sweeps of the refinement."""
    block_cap_reached: Bool[Array, ""]
    """All `max_blocks` blocks are in use, so the data may hold more."""
    rank_cap_reached: Bool[Array, ""]
    """Some block has rank `max_rank`, and its map has room for a higher one."""
    unique: Bool[Array, ""]
    """The ranks meet a known sufficient condition for generic uniqueness. False means unknown."""
    valid: Bool[Array, ""]
    """False if traced input held NaN or Inf where it was observed. The model is then empty."""
    outliers: Inexact[Array, "I J K"] | None
    """With `robust=True`, Y - X at the entries rejected as outliers and zero elsewhere."""
    noise_profile: NoiseProfile | None = None
    """Whether the noise is uneven, correlated, or grows with the signal. `describe()` puts it in words."""

    def __repr__(self) -> str:
        quality = "relative_error noise", "noise_profile", "converged unique valid"
        return listing(
            self, "model", "ranks", "energy_share", *quality, "block_cap_reached rank_cap_reached", "outliers"
        )

    @property
    def cap_reached(self) -> Bool[Array, ""]:
        """Whether either cap was reached."""
        return self.block_cap_reached | self.rank_cap_reached
