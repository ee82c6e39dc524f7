"""`hivctl analyze`."""

from hivctl.cli._console import print_json
from hivctl.cli._options import Json, ModelName, Set, parse_settings


def analyze(model: ModelName, settings: Set = None, as_json: Json = False) -> None:
    """R0, its elasticities, and the equilibria with their stability."""
    from hivctl import analysis, models

    print_json(analysis.analyze(models.get(model), parse_settings(settings)).to_dict())
