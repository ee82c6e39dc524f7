"""Each result's report, as one HTML page. A kind's layout is imported only when it is needed."""

from hivctl.report._page import Page, load_libraries, report_of

__all__ = ["Page", "load_libraries", "report_of"]
