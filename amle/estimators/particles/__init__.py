"""What particle-em and rbf-em are made of. The filter and the smoothers themselves are in `amle.filters`.

The model    densities (its three densities, as tapes), from steps, measurements and tails (beyond a limit)
             balances (states that others tie down), grid (the nodes), requirements (what is refused)
E-step       proposal (the first particles), sampler (filter and smooth), expectation (what a pass leaves)
             observability (initial states that nothing measures)
M-step       maximisation, and relaxation (the iteration that alternates the two)
The end      replicates and information (Louis's identity), newton (the last steps), stalling, health, conclusion
rbf-em       rbf_network, rbf_model, rbf_examples
After a fit  forecast
"""
