"""The `pqc_embed.tree` device, an exact simulator that contracts a circuit as a tensor network.

A tape passes through the modules in this order:

    device          is the PennyLane interface, and preprocesses the tape.
    plain_lowering  makes one `Program` of tapes with the same rows, through `conversion`.
    chip_lowering   makes a program of each circuit that a chip would run, under its noise.
    measurements    says which Pauli expectation values each measurement needs.
    jobs            holds a compiled program with its numbers, and reads its outputs.
    execution       assembles the results, and maps gradients back to the tape's parameters.

`pqc_embed.simulator` compiles and runs the programs.
"""
