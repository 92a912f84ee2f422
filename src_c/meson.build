# The C core as static libraries, with no Python in them.

cc = meson.get_compiler('c')
# clang-cl takes GCC's flags behind a prefix. MSVC takes none, and gets one scalar build.
gcc_like = cc.get_argument_syntax() == 'gcc' or cc.get_id() == 'clang-cl'
prefix = cc.get_id() == 'clang-cl' ? '/clang:' : ''
# Neither flag changes a result; both let loops with sqrt or a conditional vectorise.
core_args = gcc_like ? [prefix + '-fno-math-errno', prefix + '-fno-trapping-math'] : []
unfused = gcc_like ? [prefix + '-ffp-contract=off'] : []

builds = {'baseline': []}
if host_machine.cpu_family() == 'x86_64' and gcc_like
  # GCC on Windows does not align the stack for the vectors that it spills there.
  unaligned = host_machine.system() == 'windows' and cc.get_id() == 'gcc'
  wide = ['-mavx2', '-mfma', prefix + '-ffp-contract=fast']
  wide += unaligned ? ['-Wa,-muse-unaligned-vector-move'] : []
  builds += {'avx2': wide}
  core_args += '-DRSIM_X86_BUILDS'
endif

vectorised = []
foreach name, flags : builds
  vectorised += static_library(
    'rsim_' + name,
    'block_solve.c', 'block_sums.c', 'local.c', 'loss.c', 'minimise.c', 'place.c', 'scale.c',
    'screen.c', 'spread.c', 'sweep.c', 'table.c', 'thin.c', 'validate.c',
    c_args: core_args + flags + ['-DRSIM_BUILD=' + name],
    gnu_symbol_visibility: 'hidden',
  )
endforeach

core = declare_dependency(
  link_with: static_library(
    'rsim',
    'curve.c', 'dispatch.c', 'hash.c',
    c_args: core_args + unfused,
    link_whole: vectorised,
    gnu_symbol_visibility: 'hidden',
  ),
  include_directories: include_directories('.'),
)
