"""Block terms of any multilinear rank, in tensors of order three and above."""

from jaxbtd._general.decompose import decompose
from jaxbtd._general.fit import GeneralFit
from jaxbtd._general.model import GeneralBTD, terms

__all__ = ["GeneralBTD", "GeneralFit", "decompose", "terms"]
