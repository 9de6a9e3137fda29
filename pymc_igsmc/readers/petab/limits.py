"""The largest problem that is read. docs/petab.md lists these."""

FILE_BYTES = 20_000_000
YAML_BYTES = 100_000
ROWS = 200_000
CELLS = 4_000_000
COLUMNS = 5_000
STATES = 1_000
ESTIMATED_PARAMETERS = 1_000
PERIODS = 100
FORMULA_CHARACTERS = 20_000
# The terms of one sum or product in MathML. libSBML nests them, and recurses on the result.
OPERANDS = 5_000
# Of brackets in a formula, of elements in XML and of collections in YAML.
NESTING = 100
XML_NESTING = 400
# These two hold once functions and rules have been substituted.
DEPTH = 250
OPERATIONS = 100_000
