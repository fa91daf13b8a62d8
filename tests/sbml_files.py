"""Small SBML files for the tests, with their mathematics in libSBML's infix form."""

from jaxeco._files.sbml.mathml import libsbml

L3 = 'xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2"'
L2 = 'xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"'
_LISTS = {
    "functionDefinition": "FunctionDefinitions", "compartment": "Compartments",
    "species": "Species", "parameter": "Parameters", "initialAssignment": "InitialAssignments",
    "rateRule": "Rules", "assignmentRule": "Rules", "algebraicRule": "Rules",
    "reaction": "Reactions", "event": "Events",
}  # fmt: skip


def math(formula):
    if formula.startswith("<"):
        return f'<math xmlns="http://www.w3.org/1998/Math/MathML">{formula}</math>'
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def element(tag, inside="", **attributes):
    words = {k: str(v).lower() if isinstance(v, bool) else v for k, v in attributes.items()}
    written = "".join(f' {k}="{v}"' for k, v in words.items() if v is not None)
    return f"<{tag}{written}>{inside}</{tag}>"


def compartment(name="c", size=1, constant=True):
    return element("compartment", id=name, size=size, constant=constant, spatialDimensions=3)


def species(id, level=None, **more):
    usual = {"hasOnlySubstanceUnits": False, "boundaryCondition": False, "constant": False}
    return element("species", id=id, compartment="c", initialConcentration=level, **usual | more)


def parameter(id, value=None, constant=True, **more):
    return element("parameter", id=id, value=value, constant=constant, **more)


def rate(name, formula):
    return element("rateRule", math(formula), variable=name)


def rule(name, formula):
    return element("assignmentRule", math(formula), variable=name)


def initial(name, formula):
    return element("initialAssignment", math(formula), symbol=name)


def function(name, formula, remark=""):
    return element("functionDefinition", remark + math(formula), id=name)


def reaction(id, used, made, formula, **own):
    def listed(tag, counts):
        uses = (
            element("speciesReference", species=k, constant=True, id=v[0], stoichiometry=v[1])
            for k, v in ((k, v if isinstance(v, tuple) else (None, v)) for k, v in counts.items())
        )
        return element(tag, "".join(uses)) if counts else ""

    values = "".join(element("localParameter", id=k, value=v) for k, v in own.items())
    law = math(formula) + (element("listOfLocalParameters", values) if own else "")
    sides = listed("listOfReactants", used) + listed("listOfProducts", made)
    return element("reaction", sides + element("kineticLaw", law), id=id, reversible=False)


def event(when, changes, more="", held=True, persistent=True, early=True):
    trigger = element("trigger", math(when), initialValue=held, persistent=persistent)
    sets = "".join(element("eventAssignment", math(v), variable=k) for k, v in changes.items())
    inside = trigger + more + element("listOfEventAssignments", sets)
    return element("event", inside, useValuesFromTriggerTime=early)


def document(*parts, root=L3, head="", **attributes):
    lists = {}
    for tag, name in _LISTS.items():
        for part in parts:
            if part.startswith((f"<{tag} ", f"<{tag}>")):
                lists.setdefault(f"listOf{name}", []).append(part)
    inside = "\n".join(element(tag, "\n".join(items)) for tag, items in lists.items())
    return f"<sbml {root}>\n{element('model', head + inside, **attributes)}\n</sbml>\n"
