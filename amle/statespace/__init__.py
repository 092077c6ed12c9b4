"""What a model means for one experiment, said once. A `Run` has four parts, and every method asks them:

timeline      where something happens, and each input's value there
initial       the state at the start: its mean, its covariance, and which directions are flat
transition    how the state moves over an interval: residuals, their linearisation and noise, a draw
observation   how a measurement arises from the state: its density, its Gaussian stand-in, a draw

The parts hold structure alone. The numbers that a fit moves reach them as `Settings`.
"""
