"""From right-hand sides, as papers print them, to flows.

Equations fix F - V, but not always F. They are read in four steps, each in a module:

1. `terms`, `algebra`: every equation is multiplied out into signed products, so that the order of
   equations, terms and factors, and the naming of rates, leave no trace.
2. `gains`: the products of one equation are grouped. A gain is a positive product with those that
   correct it: the -p in (1 - p) s E, the -I in b I (1 - I), the -16 in (T - 16) E. The rest is its loss.
3. `routes`, `ledger`: a gain that another compartment loses is a flow from there. What an infected compartment
   gains from the uninfected, or from nowhere, is a new infection.
4. `rates`: the flows are written in the user's own terms. Whatever is left of an equation goes to
   nowhere, so the flows always add up to the equations.

Where step 2 or 3 could defensibly go the other way, it leaves a `Doubt`, from which the threshold
analyses compute the other R0 and warn. With [new_infections] there are none: F is what it says.
"""
