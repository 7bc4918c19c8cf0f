"""JAX's primitives, by name, sorted by what they do to a kink. Every rule table shares these sets.

The sets are disjoint. A name that one JAX version lacks does no harm.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Entry by entry, and differentiable wherever the value is finite and inside the domain.
SMOOTH_ELEMENTWISE = _names("""
    acos acosh acospi add add_any asin asinh asinpi atan atan2 atan2pi atanh atanpi bessel_i0e
    bessel_i1e cbrt complex conj cos cosh cospi digamma div erf erf_inv erfc exp exp2 exp2m1 expm1
    fma fmuladd igamma igamma_grad_a igammac imag integer_pow lgamma log log1p log2 log2p1 logistic
    mul neg one_minus_square polygamma polynomial real regularized_incomplete_beta rsqrt sin sinh
    sinpi square sub tan tanh tanpi zeta
""")

# Smooth on positive numbers. At 0 they make the kink of a norm.
ROOTS = _names("pow sqrt")

# Each entry of the result is a copy of an entry of a floating operand. Integer operands say which.
DATA_MOVEMENT = _names("""
    all_gather all_gather_invariant all_to_all broadcast_in_dim concatenate convert_element_type
    copy device_put dynamic_slice dynamic_update_slice gather layout_constraint name
    optimization_barrier pad pbroadcast ppermute pvary ragged_all_to_all reduce_precision reshape
    reshard rev scatter sharding_constraint slice split squeeze stack stage tile transpose unstack
""")

# Linear in the floating operands taken together, with nonnegative coefficients.
SUMS = _names("""
    cumsum psum psum_invariant reduce_scatter reduce_sum reduce_window_sum scatter-add
""")

OTHER_SMOOTH = _names("""
    cholesky cholesky_update conv_general_dilated cumlogsumexp cumprod custom_linear_solve
    dot_general eig fft geqp3 geqrf hessenberg householder_product lu ormqr qr ragged_dot_general
    random_gamma reduce_prod scatter-mul scatter-sub schur symmetric_product triangular_solve
    tridiagonal tridiagonal_solve
""")

# Continuous, with kinks.
KINKS = _names("""
    abs approx_top_k clamp cummax cummin eigh max min reduce_max reduce_min reduce_window_max
    reduce_window_min scatter-max scatter-min sort svd top_k
""")

COMPARISONS = _names("eq eq_to ge gt le le_to lt lt_to ne")

# Constant between jumps. Kinks hide behind them, as in `x * sign(x)` and `x[argmax(x)]`.
PIECEWISE_CONSTANT = _names("argmax argmin bitcast_convert_type ceil floor is_finite round sign")

# Each has a meaning of its own in every table.
SPECIAL = _names("nextafter reduce reduce_window rem select_n stop_gradient")

CONTROL_FLOW = _names("cond scan shard_map while")

CALLS = _names("""
    call call_hi_primitive checkpoint closed_call core_call custom_jvp_call custom_vjp_call
    eval_jaxpr jit pjit remat2
""")

# These take no real operand, or return nothing that depends on one.
DISCRETE = _names("""
    after_all and axis_index clz create_token dce_sink debug_callback debug_print empty empty2 iota
    lu_pivots_to_permutation mulhi not or population_count random_bits random_clone random_fold_in
    random_seed random_split random_unwrap random_wrap reduce_and reduce_or reduce_xor
    rng_bit_generator shift_left shift_right_arithmetic shift_right_logical threefry2x32 xor
""")

# Opaque, stateful, or with kinks that no table reads.
REFUSED = _names("""
    addupdate custom_lin ffi_call get io_callback pallas_call pmax pmin pure_callback rng_uniform
    select_and_gather_add select_and_scatter select_and_scatter_add swap
""")

SMOOTH = SMOOTH_ELEMENTWISE | DATA_MOVEMENT | SUMS | OTHER_SMOOTH
