"""Compiling a function for an H100, down to machine code, with no card present.

It needs the `h100` extra, and `JAX_PLATFORMS=cpu`. A program with a host callback does not lower.
Nothing is autotuned, so a real card may get other kernels for matrix products.
"""

import functools

import jax
from jax.experimental import topologies

H100 = """
platform_name: "CUDA"
device_description_str: "NVIDIA H100 80GB HBM3"
gpu_device_info {
  cuda_compute_capability { major: 9 feature_extension: ACCELERATED_FEATURES }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000  l2_cache_size: 52428800
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  thread_dim_limit_x: 1024  thread_dim_limit_y: 1024  thread_dim_limit_z: 64
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
  shared_memory_per_core: 233472  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448  max_blocks_per_multiprocessor: 32
  driver_version: "13.0.0"  runtime_version: "13.0.0"  compile_time_toolkit_version: "13.0.0"
  dnn_version: "9.10.0"  cub_version: "3.1.2"
}
"""


@functools.cache
def _sharding():
    jax.devices()  # Discovers the plugin.
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    return jax.sharding.SingleDeviceSharding(topology.devices[0])


def compiled_for_h100(fn, *example_args):
    """The `jax.stages.Compiled`, which cannot be run."""
    on = _sharding()
    shapes = jax.eval_shape(lambda *args: args, *example_args)
    shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on), shapes)
    return jax.jit(fn, out_shardings=on).lower(*shapes).compile()
