"""The works that a methods text may cite, as text and as BibTeX."""

import re
import unicodedata
from collections.abc import Mapping

# Each is "Title. Journal volume:pages.", under the words that cite it.
# An analysis or a correction brings its own alike.
REFERENCES = {
    "Behzadi et al. 2007": (
        "A component based noise correction method (CompCor) for BOLD and perfusion based fMRI. "
        "NeuroImage 37:90-101."
    ),
    "Bell and McCaffrey 2002": (
        "Bias reduction in standard errors for linear regression with multi-stage samples. "
        "Surv Methodol 28:169-181."
    ),
    "Freedman and Lane 1983": (
        "A nonstochastic interpretation of reported significance levels. J Bus Econ Stat 1:292-298."
    ),
    "Glover 1999": "Deconvolution of impulse response in event-related BOLD fMRI. NeuroImage 9:416-429.",
    "Gorgolewski et al. 2011": (
        "Nipype: a flexible, lightweight and extensible neuroimaging data processing framework in "
        "Python. Front Neuroinform 5:13."
    ),
    "Holm 1979": "A simple sequentially rejective multiple test procedure. Scand J Stat 6:65-70.",
    "Johansen 1980": (
        "The Welch-James approximation to the distribution of the residual sum of squares in a weighted "
        "linear regression. Biometrika 67:85-92."
    ),
    "Läuter 1996": (
        "Exact t and F tests for analyzing studies with multiple endpoints. Biometrics 52:964-970."
    ),
    "Li et al. 2011": (
        "Long timescale fMRI neuronal adaptation effects in human amblyopic cortex. PLoS ONE 6(10):e26562."
    ),
    "Pustejovsky and Tipton 2018": (
        "Small-sample methods for cluster-robust variance estimation and hypothesis testing in fixed effects "
        "models. J Bus Econ Stat 36:672-683."
    ),
    "Smyth 2004": (
        "Linear models and empirical Bayes methods for assessing differential expression in microarray "
        "experiments. Stat Appl Genet Mol Biol 3:3."
    ),
    "Winkler et al. 2014": "Permutation inference for the general linear model. NeuroImage 92:381-397.",
    "Worsley et al. 2002": "A general statistical analysis for fMRI data. NeuroImage 15:1-15.",
}
# A work that is not listed here has the authors that its citation names.
_AUTHORS = {
    "Behzadi et al. 2007": "Behzadi, Y.; Restom, K.; Liau, J.; Liu, T. T.",
    "Bell and McCaffrey 2002": "Bell, R. M.; McCaffrey, D. F.",
    "Benjamini and Hochberg 1995": "Benjamini, Y.; Hochberg, Y.",
    "Freedman and Lane 1983": "Freedman, D.; Lane, D.",
    "Glover 1999": "Glover, G. H.",
    "Gorgolewski et al. 2011": (
        "Gorgolewski, K.; Burns, C. D.; Madison, C.; Clark, D.; Halchenko, Y. O.; Waskom, M. L.; Ghosh, S. S."
    ),
    "Holm 1979": "Holm, S.",
    "Johansen 1980": "Johansen, S.",
    "Läuter 1996": "Läuter, J.",
    "Li et al. 2011": "Li, X.; Coyle, D.; Maguire, L.; McGinnity, T. M.; Hess, R. F.",
    "Mumford et al. 2012": "Mumford, J. A.; Turner, B. O.; Ashby, F. G.; Poldrack, R. A.",
    "Pustejovsky and Tipton 2018": "Pustejovsky, J. E.; Tipton, E.",
    "Smith and Nichols 2009": "Smith, S. M.; Nichols, T. E.",
    "Smyth 2004": "Smyth, G. K.",
    "Winkler et al. 2014": "Winkler, A. M.; Ridgway, G. R.; Webster, M. A.; Smith, S. M.; Nichols, T. E.",
    "Worsley et al. 2002": (
        "Worsley, K. J.; Liao, C. H.; Aston, J.; Petre, V.; Duncan, G. H.; Morales, F.; Evans, A. C."
    ),
}
_DOIS = {
    "Behzadi et al. 2007": "10.1016/j.neuroimage.2007.04.042",
    "Glover 1999": "10.1006/nimg.1998.0419",
    "Li et al. 2011": "10.1371/journal.pone.0026562",
    "Winkler et al. 2014": "10.1016/j.neuroimage.2014.01.060",
}
_ARTICLE = re.compile(
    r"(?P<title>.+)\. (?P<journal>[^.]+?) (?P<volume>\d+)(?:\((?P<number>\d+)\))?"
    r"(?:(?::|, )(?P<pages>[\w-]+))?\.?(?: doi:(?P<doi>\S+))?"
)
_CITATION = re.compile(r"(?P<authors>.+?),? \(?(?P<year>(?:19|20)\d\d)\)?")


def split_reference(text: str) -> tuple[str, str]:
    """A whole reference, "Rolls et al. 2020. Title. ...", as the words that cite it and the rest."""
    match = _CITATION.match(text)
    if match is None:
        return text, ""
    authors = match["authors"]
    if authors.count(",") > 1:  # a full list of surnames and initials
        authors = f"{authors.split()[0].rstrip(',')} et al."
    return f"{authors} {match['year']}", text[match.end() :].lstrip(".,: ")


def _escaped(text: str) -> str:
    return re.sub(r"([&%$#_])", r"\\\1", re.sub(r"[{}\\]", "", text))


def _entry(citation: str, work: str) -> str:
    match = _CITATION.fullmatch(citation)
    authors, year = (match["authors"], match["year"]) if match else (citation, "")
    fields = {"author": _AUTHORS.get(citation, authors).replace(" et al.", "; others").replace(";", " and")}
    article = _ARTICLE.fullmatch(work)
    fields |= article.groupdict("") if article else {"title": work.removesuffix(".")}
    fields["pages"] = fields.get("pages", "").replace("-", "--")
    fields |= {"year": year, "doi": fields.get("doi") or _DOIS.get(citation, "")}
    surname = re.sub(r"[^a-z]", "", unicodedata.normalize("NFKD", authors.split()[0].lower()))
    lines = [f"@{'article' if article else 'misc'}{{{surname}{year},"]
    for name, value in fields.items():
        if value:
            # A second pair of braces keeps the capitals of BOLD and fMRI.
            text = f"{{{_escaped(value)}}}" if name == "title" else _escaped(value)
            lines.append(f"  {name} = {{{text}}},")
    return "\n".join([*lines, "}\n"])


def bibtex(cited: Mapping[str, str]) -> str:
    """A BibTeX file of these works, with keys such as `worsley2002`."""
    return "\n".join(_entry(citation, work) for citation, work in cited.items())
