import { availableParallelism } from 'node:os'
import { defineConfig } from 'vitest/config'

export default defineConfig({
  test: {
    // Vitest would leave a core free, and these tests spend much of their time waiting for sockets and processes.
    maxWorkers: availableParallelism() + 1,
    projects: [
      {
        resolve: {
          alias: process.env.EVENKEEL_TEST_GRPC_JS ? { '@grpc/grpc-js': process.env.EVENKEEL_TEST_GRPC_JS } : {},
        },
        test: {
          name: 'unit',
          include: ['test/**/*.test.ts'],
          exclude: ['test/interop/**', 'test/package/**'],
          testTimeout: 60_000,
          hookTimeout: 60_000,
        },
      },
      {
        test: {
          name: 'interop',
          include: ['test/interop/**/*.test.ts'],
          fileParallelism: false,
          testTimeout: 120_000,
          // A first run builds the servers.
          hookTimeout: 1_800_000,
        },
      },
      {
        test: {
          name: 'package',
          include: ['test/package/*.test.ts'],
          globalSetup: 'test/package/pack.ts',
          fileParallelism: false,
          testTimeout: 600_000,
          hookTimeout: 600_000,
        },
      },
    ],
  },
})
