scrape_configs:
  - job_name: serial-gateway
    scrape_interval: 15s
    authorization:
      credentials_file: /run/secrets/web-token
    static_configs:
      - targets: ["gateway:8502"]
