"""Whether rare populations grow: eradication, reproduction numbers and permanence."""
