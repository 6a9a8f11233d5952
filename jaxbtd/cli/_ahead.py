"""What `jaxbtd decompose` needs of running ahead."""

from jaxbtd._runtime.ahead import values_of

__all__ = ["values_of"]
