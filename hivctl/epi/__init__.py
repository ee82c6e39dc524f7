"""The field's vocabulary: roles, kinds of flow, indicators, groups and ages."""
