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
    all_gather_reduced bcoo_dot_general bcoo_dot_general_sampled bcoo_extract bcoo_sort_indices
    bcoo_spdot_general bcoo_sum_duplicates bcoo_todense bcoo_transpose bcsr_dot_general bcsr_extract
    bcsr_todense cholesky cholesky_update conv_general_dilated coo_matmat coo_matvec coo_todense
    csr_matmat csr_matvec csr_todense cumlogsumexp cumprod custom_linear_solve dot_general eig fft
    geqp3 geqrf hessenberg householder_product linear_call lu ormqr preduced qr ragged_dot_general
    random_gamma reduce_prod reduced_vary_cast reduced_vary_cast_p scatter-mul scatter-sub schur
    spsolve symmetric_product todense triangular_solve tridiagonal tridiagonal_solve unreduced_psum
    unreduced_reduce_scatter vary_unreduced_cast vary_unreduced_cast_p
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
    call call_hi_primitive checkpoint closed_call composite core_call custom_jvp_call
    custom_vjp_call custom_vmap_call eval_jaxpr jit pjit remat2
""")

# These take no real operand, or return nothing that depends on one.
DISCRETE = _names("""
    after_all and axis_index check clz create_token dce_sink debug_callback debug_print dim_as_value
    dimension_size empty empty2 inspect_sharding iota iota_2x32_shape lu_pivots_to_permutation mulhi
    not or philox2x32 philox4x32 platform_index population_count pxor random_bits random_clone
    random_fold_in random_poisson random_seed random_split random_unwrap random_wrap raw_bits
    reduce_and reduce_or reduce_xor rng_bit_generator shape_assertion shift_left
    shift_right_arithmetic shift_right_logical threefry2x32 threefry4x32 xor
""")

# Opaque, stateful, internal to JAX's compiler, or with kinks that no table reads.
REFUSED = _names("""
    accum_grad_in_ref addupdate all_gather_done all_gather_reduced_start all_gather_start
    all_to_all_done all_to_all_start bcoo_fromdense bcsr_fromdense box_get box_set broadcast_to
    call_exported call_hi_primitive_linearized coo_fromdense coo_spmm coo_spmv core_map
    create_linear csr_fromdense csr_spmm csr_spmv cudnn_fusion custom_jvp_call_jaxpr custom_lin
    custom_partitioning dot_product_attention_bwd dot_product_attention_bwd_wrapper
    dot_product_attention_fp8_bwd dot_product_attention_fp8_bwd_wrapper
    dot_product_attention_fp8_fwd dot_product_attention_fp8_fwd_wrapper dot_product_attention_fwd
    dot_product_attention_fwd_wrapper empty_ref ffi_call free_ref freeze from_edtype get io_callback
    log_extend log_read new_box new_log new_ref pallas_call pbroadcast_done pbroadcast_dynamic
    pbroadcast_start pin pmax pmax_scatter pmin pmin_scatter ppermute_done ppermute_start precv
    psend psum_done psum_invariant_start psum_start pure_callback random_gamma_grad
    reduce_scatter_done reduce_scatter_start relayout remat_opt rng_uniform run_state scaled_dot
    scaled_matmul scaled_matmul_wrapper select_and_gather_add select_and_scatter
    select_and_scatter_add swap tie to_edtype unpin unreachable unreduced_pmax unreduced_pmin
    unreduced_psum_start unreduced_reduce_scatter_start with_memory_space_constraint zeros_like
""")

SMOOTH = SMOOTH_ELEMENTWISE | DATA_MOVEMENT | SUMS | OTHER_SMOOTH
