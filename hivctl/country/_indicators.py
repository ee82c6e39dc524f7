"""The indicators of an epidemic, and the people whom a series of one describes."""

from typing import NamedTuple

from hivctl.calibration import noise

ALL = "all"
PRIME_AGES = "15-49"


class Indicator(NamedTuple):
    """How an output is shown, and the standard deviation of its errors without and with published bounds."""

    label: str
    unit: str
    factor: float
    noise: type[noise.Normal]
    sd: float
    least_sd: float


INDICATORS = {
    "prevalence": Indicator("HIV prevalence", "%", 100, noise.LogNormal, 0.08, 0.04),
    "incidence": Indicator("HIV incidence", "per 1,000 a year", 1000, noise.LogNormal, 0.2, 0.1),
    "art_coverage": Indicator("ART coverage", "% of people with HIV", 100, noise.ProbitNormal, 0.1, 0.1),
    "know_status": Indicator("Knowledge of status", "% of people with HIV", 100, noise.ProbitNormal, 0.12, 0.12),
    "plhiv": Indicator("People with HIV", "people", 1, noise.LogNormal, 0.08, 0.04),
    "new_infections": Indicator("New infections", "people a year", 1, noise.LogNormal, 0.2, 0.1),
    "aids_deaths": Indicator("AIDS deaths", "people a year", 1, noise.LogNormal, 0.2, 0.1),
    "on_art": Indicator("People on ART", "people", 1, noise.LogNormal, 0.04, 0.04),
    "suppression": Indicator("Viral suppression", "% of people on ART", 100, noise.ProbitNormal, 0.25, 0.25),
    "women_share": Indicator("Women's share", "% of people with HIV", 100, noise.ProbitNormal, 0.035, 0.035),
    "circumcision": Indicator("Circumcision", "% of men", 100, noise.ProbitNormal, 0.1, 0.1),
    "population": Indicator("Population", "people", 1, noise.LogNormal, 0.25, 0.2),
}
# These are published for ages 15-49. The others are published for all adults.
OF_PRIME_AGES = ("prevalence", "incidence")
COUNTS = ("plhiv", "new_infections", "aids_deaths", "on_art", "population")
OF_CARE = ("art_coverage", "know_status", "on_art", "suppression")

_SEXES = {"female": "women", "male": "men", ALL: "ages"}
_GROUPS = {"sex_workers": "sex workers", "msm": "men who have sex with men", "clients": "sex workers' clients"}


class Quantity(NamedTuple):
    """An indicator among some people. `ages` is empty for the ages at which the indicator is usually given."""

    measure: str
    sex: str = ALL
    ages: str = ""
    group: str = ALL

    @property
    def is_headline(self) -> bool:
        return self == Quantity(self.measure)

    @property
    def is_part(self) -> bool:
        """Whether it describes one sex, age or key population."""
        return self.sex != ALL or self.ages not in ("", ALL) or self.group != ALL

    @property
    def name(self) -> str:
        """That of the model's output, such as prevalence_female_15to24."""
        ages = "all_ages" if self.ages == ALL else self.ages.replace("-", "to").replace("+", "plus")
        return "_".join(part for part in (self.measure, self.sex, ages, self.group) if part not in ("", ALL))

    @property
    def label(self) -> str:
        """In words, such as "HIV prevalence, women 15-24"."""
        title = INDICATORS[self.measure].label
        return title if self.is_headline else f"{title}, {self.people}"

    @property
    def people(self) -> str:
        ages = "of all ages" if self.ages == ALL else self.ages
        if self.group != ALL:
            return f"{_GROUPS.get(self.group, self.group.replace('_', ' '))} {ages}".strip()
        if self.sex == ALL and self.ages == ALL:
            return "with children"
        return f"{_SEXES[self.sex]} {ages}".strip()
