"""`separate`: the sources that a recording mixes."""
