export default {
  timeout: 90_000,
  expect: { timeout: 20_000 },
  // The tests mostly wait for a refresh.
  workers: 2,
  fullyParallel: true,
  reporter: "list",
  outputDir: "../../node_modules/.cache/playwright",
  use: { launchOptions: { executablePath: process.env.CHROMIUM ?? "/usr/bin/chromium" } },
};
